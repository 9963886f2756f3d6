/* ---- The problem's measure, translated from Python ---- */

static void measure(const double *x, double t, double *result)
{
$measure
    (void)x, (void)t;
}

/* Add what the calibrated sensors would read at step t. */
static void add_measure(long t, const double *estimate, double *expected)
{
    double x[STATES], reading[MEASUREMENTS], gain[MEASUREMENTS] = {0};
    memcpy(x, estimate, sizeof x);
    add_column(&overlooked, t, x);
    measure(x, (double)t, reading);
    add_column(&sensor_gains, 0, gain);
    for (int i = 0; i < MEASUREMENTS; i++)
        expected[i] += gain[i] * reading[i];
}
