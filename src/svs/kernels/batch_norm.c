/* Batch normalisation in training, with the ReLU after it, on (pixels, groups of eight channels).
 *
 * Each direction passes over the activations twice: once for its sums, and once for its result. The ReLU's
 * output is not needed again, as the sign of its input is computed anew.
 */
#include <omp.h>

enum { LANES = 8, RUN = 128 }; /* a run of pixels is summed in float, and the runs in double */

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int Mask __attribute__((vector_size(4 * LANES)));

/* `value` where the ReLU lets `output` through, as it does a NaN. */
static inline Vector gated(Vector value, Vector output, long relu) {
    return relu ? (Vector)((Mask)value & ~(output <= 0)) : value;
}

/* Adds to each thread's (2, channels) of `sums` those of v and of v (x - centre). Without `gradient`, v is
 * x - centre. With it, v is the gradient by the normalised x, which is (x - centre) scale + shift.
 */
void sum_channels(const Vector *x, const Vector *gradient, const Vector *centre, const Vector *scale,
                  const Vector *shift, long relu, long pixels, long groups, double *sums, long threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (long first = 0; first < pixels; first += RUN)
        for (long g = 0; g < groups; g++) {
            const long end = (first + RUN < pixels ? first + RUN : pixels) * groups;
            Vector plain = {}, weighted = {};
            for (long i = first * groups + g; i < end; i += groups) {
                Vector centred = x[i] - centre[g];
                Vector v = gradient ? gated(gradient[i], centred * scale[g] + shift[g], relu) : centred;
                plain += v, weighted += v * centred;
            }
            double *own = sums + (2 * omp_get_thread_num() * groups + g) * LANES;
            for (int lane = 0; lane < LANES; lane++)
                own[lane] += plain[lane], own[groups * LANES + lane] += weighted[lane];
        }
}

void normalize(const Vector *x, const Vector *centre, const Vector *scale, const Vector *shift, long relu,
               long pixels, long groups, Vector *out, long threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (long pixel = 0; pixel < pixels; pixel++)
        for (long g = 0, i = pixel * groups; g < groups; g++, i++) {
            Vector normalised = (x[i] - centre[g]) * scale[g] + shift[g];
            out[i] = gated(normalised, normalised, relu);
        }
}

/* The gradient by x. `offset` and `slope` are what reaches it through the batch's mean and variance. */
void normalize_backward(const Vector *x, const Vector *gradient, const Vector *centre, const Vector *scale,
                        const Vector *shift, const Vector *offset, const Vector *slope, long relu, long pixels,
                        long groups, Vector *out, long threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (long pixel = 0; pixel < pixels; pixel++)
        for (long g = 0, i = pixel * groups; g < groups; g++, i++) {
            Vector centred = x[i] - centre[g];
            Vector v = gated(gradient[i], centred * scale[g] + shift[g], relu);
            out[i] = (v - offset[g] - slope[g] * centred) * scale[g];
        }
}
