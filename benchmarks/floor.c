/* The performance floor: the two headline workloads in plain C, for equal weights and one stratum.
   floor.py compiles it at run time. It is not part of the package, and it checks no input. */
#include <math.h>

/* One end of Owen's interval for a mean, by Newton's method on the multiplier and the mean together. */
static double mean_end(const double *y, int n, double mean, double squares, double threshold, double side) {
    double theta = mean + side * sqrt(threshold * squares) / n;
    double lambda = -side * sqrt(threshold / squares), step_lambda = lambda, step_theta = theta - mean;
    for (int pass = 0; pass < 60; pass++) {
        double logs = 0, mass = 0, first = 0, second = 0, masses2 = 0, least = 1;
#pragma omp simd reduction(+ : logs, mass, first, second, masses2) reduction(min : least)
        for (int i = 0; i < n; i++) {
            double x = y[i] - theta, z = 1 + lambda * x, v = 1 / z;
            least = z < least ? z : least;
            logs += log(z);
            mass += v;
            first += x * v;
            second += x * x * v * v;
            masses2 += v * v;
        }
        if (least <= 0) {
            lambda -= step_lambda /= 2;
            theta -= step_theta /= 2;
            continue;
        }
        double miss = threshold / 2 - logs, determinant = second * lambda * mass + first * masses2;
        step_lambda = (first * lambda * mass + masses2 * miss) / determinant;
        step_theta = (first * first - second * miss) / determinant;
        lambda += step_lambda;
        theta += step_theta;
        if (second * step_lambda * step_lambda + step_theta * step_theta * n * n / squares < 1e-9) return theta;
    }
    return NAN;
}

void mean_intervals(const double *samples, int count, int n, double threshold, double *ends) {
#pragma omp parallel for schedule(static)
    for (int r = 0; r < count; r++) {
        const double *y = samples + (long)r * n;
        double mean = 0, squares = 0;
        for (int i = 0; i < n; i++) mean += y[i];
        mean /= n;
        for (int i = 0; i < n; i++) squares += (y[i] - mean) * (y[i] - mean);
        ends[2 * r] = mean_end(y, n, mean, squares, threshold, -1);
        ends[2 * r + 1] = mean_end(y, n, mean, squares, threshold, 1);
    }
}

/* Owen's deviance of a straight line, by damped Newton from zero. Only the final value takes logarithms. */
static double line_deviance(const double *x, const double *y, int n, double intercept, double slope) {
    double a = 0, b = 0, step_a = 0, step_b = 0;
    for (int pass = 0; pass < 100; pass++) {
        double g0 = 0, g1 = 0, h00 = 0, h01 = 0, h11 = 0, least = 1;
#pragma omp simd reduction(+ : g0, g1, h00, h01, h11) reduction(min : least)
        for (int i = 0; i < n; i++) {
            double e = y[i] - intercept - slope * x[i], z = 1 + (a + b * x[i]) * e, u = e / z, v = u * x[i];
            least = z < least ? z : least;
            g0 += u;
            g1 += v;
            h00 += u * u;
            h01 += u * v;
            h11 += v * v;
        }
        if (least <= 0) {
            a -= step_a /= 2;
            b -= step_b /= 2;
            continue;
        }
        double determinant = h00 * h11 - h01 * h01;
        step_a = (h11 * g0 - h01 * g1) / determinant;
        step_b = (h00 * g1 - h01 * g0) / determinant;
        double decrement = step_a * g0 + step_b * g1;
        if (decrement < 1e-8) {
            double logs = 0;
#pragma omp simd reduction(+ : logs)
            for (int i = 0; i < n; i++) logs += log(1 + (a + b * x[i]) * (y[i] - intercept - slope * x[i]));
            return 2 * logs + decrement;
        }
        a += step_a;
        b += step_b;
    }
    return NAN;
}

void line_deviances(const double *x, const double *y, int n, const double *points, int count, double *deviance) {
#pragma omp parallel for schedule(dynamic, 256)
    for (int p = 0; p < count; p++) deviance[p] = line_deviance(x, y, n, points[2 * p], points[2 * p + 1]);
}
