/* DE/rand/1/bin as a yardstick for this CPU: RUNS POPULATION ITERATIONS F5_TABLE.
   -DSERIES selects rrap/series; otherwise it is CEC2017 F5. Every size of a loop over coordinates
   is known to the compiler, and the random numbers are SplitMix64, as in jaxrel. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define GAMMA 0x9E3779B97F4A7C15u

#ifdef SERIES
#define DIM 10
static double lower(int j) { return j < 5 ? 0.5 : 1; }
static double upper(int j) { return j < 5 ? 0.999999 : 5; }
static void load(const char *path) { (void)path; }

static double objective(const double *x) {
    static const double alpha[] = {2.33e-5, 1.45e-5, 5.41e-6, 8.05e-5, 1.95e-5};
    static const double volumes[] = {1, 2, 3, 4, 2}, weights[] = {7, 8, 8, 6, 9};
    double reliability = 1, volume = -110, cost = -175, weight = -200;
    for (int j = 0; j < 5; j++) {
        double n = floor(x[5 + j] + 0.5), wiring = exp(n / 4), life = -1000 / log(x[j]);
        reliability *= 1 - exp(n * log(1 - x[j]));
        volume += volumes[j] * n * n;
        cost += alpha[j] * life * sqrt(life) * (n + wiring);
        weight += weights[j] * n * wiring;
    }
    return fmax(volume, 0) + fmax(cost, 0) + fmax(weight, 0) - reliability;
}
#else
#define DIM 30
static double shift[DIM], columns[DIM][DIM];
static double lower(int j) { (void)j; return -100; }
static double upper(int j) { (void)j; return 100; }

static void load(const char *path) {
    FILE *file = fopen(path, "r");
    for (int k = -DIM; k < DIM * DIM; k++)
        if (!file || fscanf(file, "%lf", k < 0 ? &shift[k + DIM] : &columns[k % DIM][k / DIM]) != 1)
            exit(2);
    fclose(file);
}

static double objective(const double *x) {
    double z[DIM] = {0}, total = 800;
    for (int j = 0; j < DIM; j++)
        for (int i = 0; i < DIM; i++) z[i] += columns[j][i] * (0.0512 * (x[j] - shift[j]));
    for (int i = 0; i < DIM; i++) total += z[i] * z[i] - 10 * cos(2 * M_PI * z[i]);
    return total;
}
#endif

static uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return z ^ (z >> 31);
}
static double uniform(uint64_t *state) { return (mix(*state += GAMMA) >> 11) * 0x1p-53; }
static int below(uint64_t *state, int count) { return (mix(*state += GAMMA) >> 32) * count >> 32; }

static double run(uint64_t state, int size, int iterations) {
    double x[size][DIM], trial[size][DIM], value[size], best = 1e300;
    for (int i = 0; i < size; i++) {
        for (int j = 0; j < DIM; j++) x[i][j] = lower(j) + uniform(&state) * (upper(j) - lower(j));
        value[i] = objective(x[i]);
    }
    for (int t = 0; t < iterations; t++) {
        for (int i = 0; i < size; i++) {
            int a, b, c, forced = below(&state, DIM);
            do a = below(&state, size); while (a == i);
            do b = below(&state, size); while (b == i || b == a);
            do c = below(&state, size); while (c == i || c == a || c == b);
            for (int j = 0; j < DIM; j++) {
                double y = x[a][j] + 0.5 * (x[b][j] - x[c][j]);
                y = y < lower(j) ? lower(j) : y > upper(j) ? upper(j) : y;
                trial[i][j] = (uniform(&state) < 0.9) | (j == forced) ? y : x[i][j];
            }
        }
        for (int i = 0; i < size; i++) {
            double tried = objective(trial[i]);
            if (tried <= value[i]) {
                value[i] = tried;
                memcpy(x[i], trial[i], sizeof x[i]);
            }
        }
    }
    for (int i = 0; i < size; i++) best = fmin(best, value[i]);
    return best;
}

int main(int count, char **arguments) {
    if (count != 5) return 2;
    int runs = atoi(arguments[1]), size = atoi(arguments[2]), iterations = atoi(arguments[3]);
    double total = 0;
    load(arguments[4]);
    clock_t began = clock();
    for (int k = 0; k < runs; k++) total += run(mix(k + GAMMA), size, iterations);
    printf("[%g, %ld, \"%.7g, %d runs\"]\n", (double)(clock() - began) / CLOCKS_PER_SEC,
           (long)runs * size * (iterations + 1), fabs(total / runs), runs);
}
