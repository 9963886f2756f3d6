/* ---- The controller ---- */

void controller_reset(controller_state *s)
{
    memset(s, 0, sizeof *s);
    add_column(&path, 0, s->filter.estimate);
#if CONTROLLER_HAS_GPC
    reset_learner(&s->gpc.learner);
#endif
#if CONTROLLER_HAS_GUARD
    reset_guard(&s->gpc.guard);
#endif
}

/* Take in the measurement of step t. Returns a status. */
static int take_in(controller_state *s, long t, const double *y)
{
    double surprise[STATES] = {0};
    int status;
    if (t == 0)
        return correct(&s->filter, t, y, surprise);
    predict(&s->filter, t - 1, s->action);
    status = correct(&s->filter, t, y, surprise);
#if CONTROLLER_HAS_GUARD
    if (!passes_guard(&s->gpc.guard, t - 1, s->action, surprise))
        memset(surprise, 0, sizeof surprise);
#endif
#if CONTROLLER_HAS_GPC
    observe(&s->gpc, t - 1, surprise);
#endif
    return status;
}

/* Choose the action of step t. */
static void act(controller_state *s, long t)
{
    double planned[ACTIONS] = {0}, feedback[ACTIONS] = {0}, wanted[ACTIONS], low[ACTIONS], high[ACTIONS];
    add_column(&feedforward, t, planned);
    add_product(&gains, t, s->filter.departure, feedback);
    for (int i = 0; i < ACTIONS; i++)
        wanted[i] = planned[i] - feedback[i];
#if CONTROLLER_HAS_GPC
    add_offset(&s->gpc, t, wanted);
#endif
    find_allowed(t, s->action, low, high);
    for (int i = 0; i < ACTIONS; i++) {
        s->action[i] = clip(isfinite(wanted[i]) ? wanted[i] : planned[i], low[i], high[i]);
#if CONTROLLER_HAS_GPC
        if (s->action[i] <= low[i] || s->action[i] >= high[i])
            forget_offset(&s->gpc, i);
#endif
    }
}

int controller_step(controller_state *s, const double *y, double *u)
{
    int status = CONTROLLER_TRIAL_OVER;
    if (s->step >= 0 && s->step < CONTROLLER_STEPS) {
        status = take_in(s, s->step, y);
        act(s, s->step++);
    }
    memcpy(u, s->action, sizeof s->action);
    return status;
}
