/* ---- GPC, the gradient perturbation controller (Agarwal, Bullins, Hazan, Kakade and Singh, 2019) ----
 *
 * Its offset is a weighted sum of the optimal answers to the last few disturbances, were each to fade at one of a few
 * rates. The weights are learned within the trial, from what their offsets cost and what they save.
 */

enum { MEMORY = CONTROLLER_MEMORY, FADES = WEIGHTS / MEMORY };

static const double PRIOR_STEPS = 3; /* how many steps' worth of curvature steadies the first weights of a trial */

/* Add the offset of step t to the action. Should a wild measurement overflow GPC, it has none. */
static void add_offset(controller_gpc *gpc, long t, double *action)
{
    for (int age = 0; age < MEMORY; age++) {
        double answer[FADES * ACTIONS] = {0};
        add_product(&answers, t, gpc->recent[age], answer);
        memcpy(gpc->offsets + age * FADES, answer, sizeof answer);
    }
    for (int i = 0; i < ACTIONS; i++) {
        double offset = 0;
        for (int k = 0; k < WEIGHTS; k++)
            offset += gpc->offsets[k][i] * gpc->learner.weights[k];
        action[i] += isfinite(offset) ? offset : 0;
    }
}

/* A saturated action ignores its offset. */
static void forget_offset(controller_gpc *gpc, int action)
{
    for (int k = 0; k < WEIGHTS; k++)
        gpc->offsets[k][action] = 0;
}

/* Learn from the disturbance w that followed step t. */
static void observe(controller_gpc *gpc, long t, const double *w)
{
    const double steps = (double)t + 1;
    double pull[STATES] = {0}, gradient[WEIGHTS], trace = 0, scale;
    square curvature;

    add_product(&value_curvature, t, w, pull);
    /* Losses are relative to this trial's disturbances, or one wild trial would outweigh all later ones. */
    gpc->energy += fabs(dot(w, pull, STATES));
    add_column(&quiet, t, &gpc->energy);
    scale = steps / gpc->energy;

    for (int k = 0; k < WEIGHTS; k++) {
        double next[STATES] = {0}, effort[ACTIONS] = {0};
        add_product(&closed_loop, t, gpc->sensitivity[k], next);
        add_product(&push_by_action, t, gpc->offsets[k], next);
        memcpy(gpc->sensitivity[k], next, sizeof next);
        add_product(&action_curvature, t, gpc->offsets[k], effort);
        for (int j = 0; j < WEIGHTS; j++)
            curvature.at[k][j] = scale * dot(effort, gpc->offsets[j], ACTIONS);
        gradient[k] = dot(curvature.at[k], gpc->learner.weights, WEIGHTS) + scale * dot(next, pull, STATES);
        trace += curvature.at[k][k];
    }
    for (int k = 0; k < WEIGHTS; k++)
        curvature.at[k][k] += PRIOR_STEPS / (steps * steps) * trace / WEIGHTS + ROUNDING;
    follow_the_leader(&gpc->learner, gradient, &curvature);

    memmove(gpc->recent + 1, gpc->recent, sizeof gpc->recent - sizeof gpc->recent[0]);
    memcpy(gpc->recent[0], w, sizeof gpc->recent[0]);
}
