/* ---- Angles and quaternions: several values stand for one attitude ---- */

enum { QUATERNIONS = $quaternions, LONGEST = STATES > MEASUREMENTS ? STATES : MEASUREMENTS };

/* Make target + difference the nearest of its equivalents to the target. Row q of `quaternions` marks the entries that
 * change their sign together. */
static void take_nearest(double *difference, const double *target, int size, const table *periods,
                         const table *quaternions)
{
    double period[LONGEST] = {0};
    add_column(periods, 0, period);
    for (int i = 0; i < size; i++)
        if (period[i] > 0)
            difference[i] -= period[i] * rint(difference[i] / period[i]);

    for (int q = 0; q < QUATERNIONS; q++) {
        double own[LONGEST] = {0}, agreement = 0;
        add_column(quaternions, q, own);
        for (int i = 0; i < size; i++)
            if (own[i] > 0)
                agreement += (target[i] + difference[i]) * target[i];
        for (int i = 0; i < size; i++)
            if (own[i] > 0 && !isfinite(agreement))
                difference[i] = NAN; /* without one entry, the sign of the others is not known */
            else if (own[i] > 0 && agreement < 0)
                difference[i] = -difference[i] - 2 * target[i];
    }
}
