/* Run one trial of an exported controller on the simulated stage. Writes its log. */
#include <stdio.h>

#include "controller.h"
#include "stage_machine.h"

int main(void)
{
    controller_state s;
    double y[CONTROLLER_MEASUREMENTS], u[CONTROLLER_ACTIONS];
    puts("position_mm,drive_v");
    controller_reset(&s);
    for (int t = 0; t < CONTROLLER_STEPS; t++) {
        y[0] = read_position();
        if (controller_step(&s, y, u) != CONTROLLER_OK)
            fprintf(stderr, "the position was lost at step %d\n", t);
        printf("%.6f,%.6f\n", y[0], u[0]);
        drive(u[0]);
    }
    return 0;
}
