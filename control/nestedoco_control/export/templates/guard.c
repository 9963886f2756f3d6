/* ---- GPC's guard: it acts only on surprises that last, and that its own actions do not cause ----
 *
 * An unknown lag or delay echoes each change of the action. Products are weighted by what a push on the state costs.
 */

enum { ECHOES = CONTROLLER_ECHOES };

static void reset_guard(controller_guard *guard)
{
    for (int k = 0; k < ECHOES; k++)
        add_column(&action_before_start, 0, guard->actions[k]);
}

/* Shares are positive and add up to at most 1. One Frank-Wolfe step, towards the best single delay, keeps up. */
static void fit_shares(controller_guard *guard)
{
    double unexplained[ECHOES], best_move[ECHOES] = {0}, best_gain = 0;
    for (int k = 0; k < ECHOES; k++)
        unexplained[k] = guard->matches[k] - dot(guard->gram[k], guard->shares, ECHOES);
    for (int corner = 0; corner <= ECHOES; corner++) {
        double move[ECHOES], slope, curvature = 0, length, gain;
        for (int k = 0; k < ECHOES; k++)
            move[k] = (k == corner) - guard->shares[k];
        for (int k = 0; k < ECHOES; k++)
            curvature += dot(guard->gram[k], move, ECHOES) * move[k];
        slope = dot(move, unexplained, ECHOES);
        length = clip(ratio(slope, curvature, 0), 0, 1);
        gain = length * (2 * slope - length * curvature);
        if (gain > best_gain) {
            best_gain = gain;
            for (int k = 0; k < ECHOES; k++)
                best_move[k] = length * move[k];
        }
    }
    for (int k = 0; k < ECHOES; k++)
        guard->shares[k] += best_move[k];
}

/* Take in step t, and say whether GPC may act on the surprise that followed its action u. */
static int passes_guard(controller_guard *guard, long t, const double *u, const double *surprise)
{
    const double energy_before = guard->energy;
    double echoes[ECHOES][STATES] = {{0}}, pull[STATES] = {0}, explained = 0;

    for (int k = 0; k < ECHOES; k++) {
        double change[ACTIONS];
        for (int i = 0; i < ACTIONS; i++)
            change[i] = guard->actions[k][i] - u[i];
        add_product(&push_by_action, t, change, echoes[k]);
    }
    for (int k = 0; k < ECHOES; k++) {
        double weighted[STATES] = {0};
        add_product(&value_curvature, t, echoes[k], weighted);
        for (int j = 0; j < ECHOES; j++)
            guard->gram[k][j] += dot(weighted, echoes[j], STATES);
        guard->matches[k] += dot(weighted, surprise, STATES);
    }
    fit_shares(guard);
    for (int k = 0; k < ECHOES; k++)
        explained += guard->shares[k] * (2 * guard->matches[k] - dot(guard->gram[k], guard->shares, ECHOES));

    add_product(&value_curvature, t, surprise, pull);
    guard->lasting += dot(guard->last, pull, STATES);
    guard->energy += dot(surprise, pull, STATES);
    memcpy(guard->last, surprise, sizeof guard->last);
    memmove(guard->actions + 1, guard->actions, sizeof guard->actions - sizeof guard->actions[0]);
    memcpy(guard->actions[0], u, sizeof guard->actions[0]);
    /* Both tests ask what most of the surprises are made of. */
    return 2 * guard->lasting >= energy_before - ROUNDING * guard->energy && 2 * explained < guard->energy;
}
