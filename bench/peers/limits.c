/* Parts of an evaluation in 30 variables, on points that stay in the cache. Prints a triple for
   timing.in_process: the seconds, the points, and a sum that keeps the work from being dropped. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { DIM = 30, POINTS = 160, TURNS = 10000 };
static double x[DIM][POINTS], values[POINTS];

__attribute__((noinline)) static void draws(uint64_t key) {
    double *flat = x[0];
    for (uint64_t i = 0; i < DIM * POINTS; i++) {
        uint64_t z = key + (i + 1) * 0x9E3779B97F4A7C15;
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
        z = (z ^ z >> 27) * 0x94D049BB133111EB;
        z = (z ^ z >> 31) >> 12 | 0x3FF0000000000000;
        double above_one;
        memcpy(&above_one, &z, sizeof z);
        flat[i] = above_one - 1;
    }
}

__attribute__((noinline)) static void rastrigin(void) {
    for (int j = 0; j < DIM; j++)
        for (int i = 0; i < POINTS; i++)
            values[i] += x[j][i] * x[j][i] + 10 - 10 * cos(2 * M_PI * x[j][i]);
}

int main(int count, char **arguments) {
    int drawing = count > 1 && !strcmp(arguments[1], "draws");
    double sum = 0;
    draws(0);
    clock_t began = clock();
    for (int turn = 0; turn < TURNS; turn++) {
        drawing ? draws(turn) : rastrigin();
        sum += x[0][turn % POINTS] + values[turn % POINTS];
    }
    printf("[%g, %d, \"%g\"]\n", (double)(clock() - began) / CLOCKS_PER_SEC, TURNS * POINTS, sum);
}
