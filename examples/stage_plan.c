/* Apply the actions of a plan.csv, from standard input, to the simulated stage. Writes the trial's log. */
#include <stdio.h>

#include "stage_machine.h"

int main(void)
{
    char row[1000];
    double volts;
    puts("position_mm,drive_v");
    while (fgets(row, sizeof row, stdin))
        if (sscanf(row, "%*d,%lf", &volts) == 1) {
            printf("%.6f,%.6f\n", read_position(), volts);
            drive(volts);
        }
    return 0;
}
