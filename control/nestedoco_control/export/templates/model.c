/* ---- The problem's model, translated from Python. The tables hold what the trials have added to it ---- */

static void model(const double *x, const double *u, double t, double *result)
{
$model
    (void)x, (void)u, (void)t;
}

/* Add the model's part of the state after step t. */
static void add_model(long t, const double *x, const double *u, double *next)
{
    double drive[ACTIONS] = {0}, after[CONTROLLER_MODEL_STATES];
    add_column(&drive_offset, 0, drive); /* the action as it arrives, after the actuators' gain, lag and delay */
    add_product(&drive_by_state, 0, x, drive);
    add_product(&drive_by_action, 0, u, drive);
    model(x, drive, (double)t, after);
    /* Where the model is undefined, the next measurement must still count. */
    for (int i = 0; i < CONTROLLER_MODEL_STATES; i++)
        next[i] += isfinite(after[i]) ? after[i] : x[i];
}
