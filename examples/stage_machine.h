/* A simulation of the stage of stage.toml. It is slower, less damped and stronger than its model, and has noise. */
#include <stdlib.h>

static double position, speed;

/* In mm. */
static double read_position(void)
{
    return position + 0.005 * (rand() / (double)RAND_MAX - 0.5);
}

/* Apply a voltage for one period of 0.02 s. */
static void drive(double volts)
{
    for (int k = 0; k < 200; k++) {
        speed += 1e-4 * (64 * (1.2 * volts - position) - 4.8 * speed);
        position += 1e-4 * speed;
    }
}
