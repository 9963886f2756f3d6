/* ---- GPC's learner: follow-the-leader on quadratic losses, over a box (Hazan, Agarwal and Kale, 2007) ---- */

enum {
    WEIGHTS = CONTROLLER_WEIGHTS,
    SWEEP = 6,       /* ADMM iterations between changes of the penalty */
    MOST_SWEEPS = 50 /* which bounds the time of a step */
};

static const double BOUND = $bound; /* on each weight */
static const double DAMPING_WEIGHT = $damping_weight; /* the metric in which the box has diameter 1 */
static const double JITTER = 1e-11; /* relative to the diagonal: makes a singular curvature invertible */
static const double RELAXATION = 1.6;
static const double ROUNDING = $rounding; /* the share of the disturbances' energy that rounding may account for */

typedef struct {
    double at[WEIGHTS][WEIGHTS];
} square;

static double dot(const double *a, const double *b, int size)
{
    double sum = 0;
    for (int i = 0; i < size; i++)
        sum += a[i] * b[i];
    return sum;
}

static double ratio(double top, double bottom, double otherwise)
{
    return bottom > 0 ? top / bottom : otherwise;
}

static void multiply(const square *matrix, const double *vector, double *product)
{
    for (int i = 0; i < WEIGHTS; i++)
        product[i] = dot(matrix->at[i], vector, WEIGHTS);
}

/* Gauss-Jordan elimination, in place. A definite matrix needs no pivoting, and any other gives NaN. */
static void invert(square *matrix)
{
    for (int k = 0; k < WEIGHTS; k++) {
        const double scale = ratio(1, matrix->at[k][k], NAN);
        double row[WEIGHTS];
        matrix->at[k][k] = 1;
        for (int j = 0; j < WEIGHTS; j++)
            row[j] = scale * matrix->at[k][j];
        for (int i = 0; i < WEIGHTS; i++) {
            const double factor = matrix->at[i][k];
            matrix->at[i][k] = 0;
            for (int j = 0; j < WEIGHTS; j++)
                matrix->at[i][j] -= factor * row[j];
        }
        memcpy(matrix->at[k], row, sizeof row);
    }
}

/* The quadratic gradient.(v - start) + (v - start).metric (v - start) / 2. */
typedef struct {
    const double *start, *gradient;
    square metric, inverse;
} quadratic;

/* Minimise it over the box by ADMM (Boyd et al., 2011), from guesses at the minimiser and at the box's normal there.
 * Also gives the gradient at the minimiser. */
static void minimise_in_box(const quadratic *loss, double penalty, double accuracy, double *point, double *normal,
                            double *gradient)
{
    for (int sweeps = 0; sweeps < MOST_SWEEPS; sweeps++) {
        double rho[WEIGHTS], point_before[WEIGHTS], normal_before[WEIGHTS], given[WEIGHTS], found[WEIGHTS];
        double length, shifted = 0, turned = 0, size = 0;
        square inverse = loss->metric;
        for (int i = 0; i < WEIGHTS; i++) {
            rho[i] = penalty * loss->metric.at[i][i];
            inverse.at[i][i] += rho[i];
            point_before[i] = point[i];
            normal_before[i] = normal[i];
        }
        invert(&inverse);

        for (int iteration = 0; iteration < SWEEP; iteration++) {
            for (int i = 0; i < WEIGHTS; i++)
                given[i] = rho[i] * (point[i] - loss->start[i]) - normal[i] - loss->gradient[i];
            multiply(&inverse, given, found);
            for (int i = 0; i < WEIGHTS; i++) {
                const double loose = loss->start[i] + found[i];
                const double target = point[i] + RELAXATION * (loose - point[i]) + normal[i] / rho[i];
                point[i] = clip(target, -BOUND, BOUND);
                normal[i] = rho[i] * (target - point[i]);
            }
        }

        for (int i = 0; i < WEIGHTS; i++)
            given[i] = point[i] - loss->start[i];
        multiply(&loss->metric, given, found);
        length = dot(given, found, WEIGHTS);
        for (int i = 0; i < WEIGHTS; i++) {
            const double weight = loss->metric.at[i][i];
            const double shift = point[i] - point_before[i], turn = (normal[i] - normal_before[i]) / rho[i];
            gradient[i] = loss->gradient[i] + found[i];
            given[i] = gradient[i] + normal[i]; /* this residual bounds the error in the metric */
            shifted += weight * shift * shift;
            turned += weight * turn * turn;
            size += weight * point[i] * point[i];
        }
        multiply(&loss->inverse, given, found);
        if (!(dot(given, found, WEIGHTS) > accuracy * accuracy * length) || shifted + turned <= 1e-28 * size)
            return;
        /* Aim at the penalty under which the point and the normal settle at the same pace. */
        penalty = clip(penalty * clip(sqrt(sqrt(ratio(turned, shifted, 1e4))), 0.1, 10), 1e-12, 1e6);
    }
}

/* Minimise it over the box, which takes ADMM only if the free minimiser is outside. */
static void newton_step(const quadratic *loss, double accuracy, double *point, double *normal, double *gradient)
{
    double step[WEIGHTS], size = 0;
    int fits = 1;
    multiply(&loss->inverse, loss->gradient, step);
    for (int i = 0; i < WEIGHTS; i++) {
        point[i] = loss->start[i] - step[i];
        gradient[i] = 0;
        fits &= fabs(point[i]) <= BOUND;
        size += loss->metric.at[i][i] * step[i] * step[i];
    }
    if (!fits) {
        memcpy(point, loss->start, sizeof step);
        minimise_in_box(loss, ratio(dot(loss->gradient, step, WEIGHTS), size, 1), accuracy, point, normal, gradient);
    }
}

static void reset_learner(controller_learner *learner)
{
    add_column(&learned_weights, 0, learner->weights);
    add_column(&learned_gradient, 0, learner->gradient);
    for (int i = 0; i < WEIGHTS; i++)
        add_column(&learned_curvature, i, learner->curvature[i]);
    learner->damping = $damping;
    learner->rounds = $rounds;
}

/* Take in a loss, by its gradient and curvature at the weights, and move to the minimiser of the mean of all so far. */
static void follow_the_leader(controller_learner *learner, const double *gradient, const square *curvature)
{
    const double rounds = learner->rounds + 1, share = 1 / rounds;
    double start[WEIGHTS], mean[WEIGHTS], normal[WEIGHTS], largest = 0, saved = 0;
    quadratic loss;
    loss.start = start;
    loss.gradient = mean;

    learner->rounds = rounds;
    learner->damping *= 1 - share;
    for (int i = 0; i < WEIGHTS; i++) {
        start[i] = learner->weights[i];
        mean[i] = learner->gradient[i] + share * (gradient[i] - learner->gradient[i]);
        normal[i] = (share - 1) * learner->gradient[i]; /* which balanced the old leader's gradient */
        for (int j = 0; j < WEIGHTS; j++) {
            learner->curvature[i][j] += share * (curvature->at[i][j] - learner->curvature[i][j]);
            loss.metric.at[i][j] = learner->curvature[i][j];
        }
        loss.metric.at[i][i] += DAMPING_WEIGHT * learner->damping;
        largest = fmax(largest, loss.metric.at[i][i]);
    }
    for (int i = 0; i < WEIGHTS; i++)
        loss.metric.at[i][i] += JITTER * (loss.metric.at[i][i] > 0 ? loss.metric.at[i][i] : largest > 0 ? largest : 1);
    loss.inverse = loss.metric;
    invert(&loss.inverse);

    /* Each step makes up for the last one's error, so a long run can afford rough ones. */
    newton_step(&loss, fmin(1e-2, 1e-6 * rounds * rounds), learner->weights, normal, learner->gradient);
    for (int i = 0; i < WEIGHTS; i++)
        saved += share * gradient[i] * (start[i] - learner->weights[i]);
    learner->damping += fmax(saved, 0);
}
