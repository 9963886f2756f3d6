/* ---- The filter: an estimate of the state, the actions under way and any learned modes ---- */

/* From step t, in which u was applied, to the next. */
static void predict(controller_filter *filter, long t, const double *u)
{
    double next[STATES] = {0};
    add_column(&next_offsets, t, next);
    add_product(&next_by_departure, t, filter->departure, next);
    add_product(&next_by_action, t, u, next);
#if CONTROLLER_HAS_MODEL
    add_model(t, filter->estimate, u, next);
#endif
    memcpy(filter->estimate, next, sizeof next);
}

/* An innovation beyond its gate is an outlier, unless it confirms the one before. */
static double gated(double innovation, double gate, double *before)
{
    const int beyond = fabs(innovation) > gate, confirmed = fabs(innovation - *before) < fabs(innovation) / 2;
    *before = beyond ? innovation : 0;
    return beyond && !confirmed ? 0 : innovation;
}

/* Correct the prediction for step t by the measurement, and add that correction to `surprise`. Returns a status. */
static int correct(controller_filter *filter, long t, const double *y, double *surprise)
{
    double expected[MEASUREMENTS] = {0}, gate[MEASUREMENTS] = {0}, innovation[MEASUREMENTS], planned[STATES] = {0};
    int lost = 0, overflowed = 0;

    add_column(&readings, t, expected);
    add_product(&reading_by_state, t, filter->estimate, expected);
#if CONTROLLER_HAS_MEASURE
    add_measure(t, filter->estimate, expected);
#endif
    for (int i = 0; i < MEASUREMENTS; i++)
        innovation[i] = y[i] - expected[i];
    take_nearest(innovation, expected, MEASUREMENTS, &reading_periods, &reading_quaternions);
    add_column(&gates, t, gate);
    for (int i = 0; i < MEASUREMENTS; i++) {
        lost |= !isfinite(innovation[i]);
        innovation[i] = isfinite(innovation[i]) ? gated(innovation[i], gate[i], &filter->gated[i]) : 0;
    }

    add_product(&observer, t, innovation, surprise);
    add_column(&bias, t, surprise);
    add_column(&path, t, planned);
    for (int i = 0; i < STATES; i++) {
        filter->estimate[i] += surprise[i];
        overflowed |= !isfinite(filter->estimate[i]);
    }
    if (overflowed) {
        memcpy(filter->estimate, planned, sizeof planned);
        memset(surprise, 0, sizeof planned);
    }
    for (int i = 0; i < STATES; i++)
        filter->departure[i] = filter->estimate[i] - planned[i];
    take_nearest(filter->departure, planned, STATES, &state_periods, &state_quaternions);
    return lost || overflowed ? CONTROLLER_MEASUREMENT_LOST : CONTROLLER_OK;
}
