/* ---- Limits on the actions and on their rates ---- */

/* start + change, rounded so that it is no further from the start than that. */
static double moved(double start, double change)
{
    const double end = start + change;
    return fabs(end - start) > fabs(change) ? nextafter(end, start) : end;
}

/* The least and the greatest action of step t, after the action `last`. Step 0 has none before it. */
static void find_allowed(long t, const double *last, double *low, double *high)
{
    double least[ACTIONS] = {0}, most[ACTIONS] = {0}, fall[ACTIONS] = {0}, rise[ACTIONS] = {0};
    add_column(&lower_limits, t, least);
    add_column(&upper_limits, t, most);
    add_column(&lower_rates, t, fall);
    add_column(&upper_rates, t, rise);
    for (int i = 0; i < ACTIONS; i++) {
        low[i] = t > 0 ? clip(moved(last[i], fall[i]), least[i], most[i]) : least[i];
        high[i] = t > 0 ? clip(moved(last[i], rise[i]), least[i], most[i]) : most[i];
    }
}
