/* Convolution by Winograd's minimal filtering F(4, 3) (Lavin and Gray, 2016), with zero padding.
 *
 * The image is cut into tiles of 4 x 4 outputs. A tile's 6 x 6 inputs are transformed, multiplied by the
 * transformed weights at each of the 36 places, and transformed back. That takes 36 products where the
 * direct sum takes 144. A 1 x 3 filter has tiles of one row, and takes 6 products for 12.
 * A few tiles go through all three stages together, so that what lies between stays in the cache.
 */
#include <omp.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 6")

enum { LANES = 8, TILES = 32 }; /* as in winograd.py */

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int Mask __attribute__((vector_size(4 * LANES)));

/* Eight neighbouring channels of a channels-last tensor. The strides count floats. */
typedef struct { float *data; long batch, row, column; } Group;
typedef struct { long height, width, tall; } Shape; /* tall: the filter has three rows */
typedef struct { long batch, row, column; } Corner;
typedef struct { Vector bias; long accumulates, rectifies; } Epilogue; /* what a sum gets as it is stored */

/* The transforms along one axis: B^T, A and A^T in the paper. `is` and `os` are the strides. */

INLINE void transform_inputs(const Vector *in, long is, Vector *out, long os) {
    Vector d0 = in[0], d1 = in[is], d2 = in[2 * is], d3 = in[3 * is], d4 = in[4 * is], d5 = in[5 * is];
    Vector even = d4 - 4 * d2, odd = d3 - 4 * d1, far_even = d4 - d2, far_odd = d3 - d1;
    out[0] = 4 * (d0 - d2) + far_even;
    out[os] = even + odd;
    out[2 * os] = even - odd;
    out[3 * os] = far_even + 2 * far_odd;
    out[4 * os] = far_even - 2 * far_odd;
    out[5 * os] = (d5 - d3) - 4 * far_odd;
}

INLINE void transform_outputs(const Vector *in, long is, Vector *out, long os) {
    Vector y0 = in[0], y1 = in[is], y2 = in[2 * is], y3 = in[3 * is];
    Vector even = y0 + y2, odd = y1 + y3, far_even = y0 + 4 * y2, far_odd = y1 + 4 * y3;
    out[0] = y0;
    out[os] = even + odd;
    out[2 * os] = even - odd;
    out[3 * os] = far_even + 2 * far_odd;
    out[4 * os] = far_even - 2 * far_odd;
    out[5 * os] = y3;
}

INLINE void restore_outputs(const Vector *in, long is, Vector *out, long os) {
    Vector sum = in[is] + in[2 * is], difference = in[is] - in[2 * is];
    Vector far_sum = in[3 * is] + in[4 * is], far_difference = in[3 * is] - in[4 * is];
    out[0] = in[0] + sum + far_sum;
    out[os] = difference + 2 * far_difference;
    out[2 * os] = sum + 4 * far_sum;
    out[3 * os] = difference + 8 * far_difference + in[5 * is];
}

INLINE Vector *pixel(const Group *group, long batch, long row, long column) {
    return (Vector *)(group->data + batch * group->batch + row * group->row + column * group->column);
}

/* Asks for the pixels two tiles on. Too many rows are read at once for the processor to see that coming. */
INLINE void prefetch(const Group *group, Corner at, long rows) {
    for (long i = 0; i < rows; i++)
        UNROLL for (long j = 8; j < 12; j++) __builtin_prefetch(pixel(group, at.batch, at.row + i, at.column + j));
}

/* Transform one tile of a group: its inputs if `margin` is 1, or its outputs if it is 0. */
INLINE void read_tile(const Group *group, Shape shape, Corner at, int margin, Vector *out, long stride) {
    long columns = 4 + 2 * margin, rows = shape.tall ? columns : 1;
    long top = at.row - margin * shape.tall, left = at.column - margin;
    Vector half[36], padded[6];
    prefetch(group, (Corner){at.batch, top, left}, rows);
    for (long i = 0; i < rows; i++) {
        const Vector *line = pixel(group, at.batch, top + i, left);
        long step = group->column / LANES;
        int has_row = top + i >= 0 && top + i < shape.height;
        if (!has_row || left < 0 || left + columns > shape.width) {
            for (long j = left; j < left + columns; j++) {
                int is_inside = has_row && j >= 0 && j < shape.width;
                padded[j - left] = is_inside ? *pixel(group, at.batch, top + i, j) : (Vector){};
            }
            line = padded, step = 1;
        }
        Vector *to = shape.tall ? half + 6 * i : out;
        (margin ? transform_inputs : transform_outputs)(line, step, to, shape.tall ? 1 : stride);
    }
    for (long j = 0; j < 6 * shape.tall; j++)
        (margin ? transform_inputs : transform_outputs)(half + j, 6, out + j * stride, 6 * stride);
}

INLINE void store(Vector sum, Epilogue epilogue, Vector *to) {
    sum += epilogue.accumulates ? *to + epilogue.bias : epilogue.bias;
    *to = epilogue.rectifies ? (Vector)((Mask)sum & ~(sum <= 0)) : sum; /* a NaN stays one */
}

INLINE void write_tile(const Vector *in, long stride, Epilogue epilogue, const Group *group, Shape shape, Corner at) {
    Vector half[24], line[4];
    prefetch(group, at, shape.tall ? 4 : 1);
    for (long j = 0; j < 6 * shape.tall; j++)
        restore_outputs(in + j * stride, 6 * stride, half + j, 6);
    for (long i = 0; i < (shape.tall ? 4 : 1) && at.row + i < shape.height; i++) {
        restore_outputs(shape.tall ? half + 6 * i : in, shape.tall ? 1 : stride, line, 1);
        UNROLL for (long j = 0; j < 4; j++)
            if (at.column + j < shape.width) store(line[j], epilogue, pixel(group, at.batch, at.row + i, at.column + j));
    }
}

/* Four rows and `count` vectors of a product, whose sums stay in registers. */
INLINE void multiply_block(const float *a, long a_row, long a_step, const Vector *b, Vector *c, long groups,
                           long depth, int add, int count) {
    Vector sums[4][3];
    UNROLL for (int i = 0; i < 4; i++)
        UNROLL for (int j = 0; j < count; j++) sums[i][j] = add ? c[i * groups + j] : (Vector){};
    for (long k = 0; k < depth; k++, a += a_step, b += groups)
        UNROLL for (int i = 0; i < 4; i++)
            UNROLL for (int j = 0; j < count; j++) sums[i][j] += a[i * a_row] * b[j];
    UNROLL for (int i = 0; i < 4; i++)
        UNROLL for (int j = 0; j < count; j++) c[i * groups + j] = sums[i][j];
}

/* c = a b, or c += a b. `a` is (rows, depth) with the given strides, and `b` is (depth, groups). */
INLINE void multiply(const float *a, long a_row, long a_step, const Vector *b, Vector *c, long rows, long groups,
                     long depth, int add) {
    for (long j = 0, count; j < groups; j += count) {
        count = groups - j == 4 ? 2 : groups - j < 3 ? groups - j : 3;
        for (long i = 0; i < rows; i += 4) {
            const float *row = a + i * a_row;
            Vector *sums = c + i * groups + j;
            if (count == 3) multiply_block(row, a_row, a_step, b + j, sums, groups, depth, add, 3);
            else if (count == 2) multiply_block(row, a_row, a_step, b + j, sums, groups, depth, add, 2);
            else multiply_block(row, a_row, a_step, b + j, sums, groups, depth, add, 1);
        }
    }
}

/* outputs = inputs * weights + bias, where `weights` is transformed: (places, inputs, outputs).
 * If it `accumulates`, that is added to the outputs. The first `rectified` groups then go through a ReLU.
 *
 * With `partners`, which are shaped like the outputs, each thread also adds to its own part of `gradients`
 * the gradient of <partners, outputs> by the weights. The threads' shares are fixed, so a result repeats
 * exactly. A thread's `scratch` is (places, TILES * groups + 2) vectors for the inputs, then for the outputs.
 */
void convolve(const Group *inputs, long in_groups, const Group *outputs, long out_groups, const Vector *weights,
              const Vector *bias, long accumulates, long rectified, const Group *partners, Vector *gradients,
              long batch, long height, long width, long tall, Vector *scratch, long threads) {
    const Shape shape = {height, width, tall};
    const long places = tall ? 36 : 6, tile_height = tall ? 4 : 1, channels = in_groups * LANES;
    const long across = (width + 3) / 4, down = (height + tile_height - 1) / tile_height;
    const long tiles = batch * down * across, matrix = channels * out_groups;
    /* Two spare vectors, or all places would share one set of the cache. */
    const long in_stride = TILES * in_groups + 2, out_stride = TILES * out_groups + 2;

#pragma omp parallel for schedule(static) num_threads(threads)
    for (long first = 0; first < tiles; first += TILES) {
        Vector *in = scratch + omp_get_thread_num() * places * (in_stride + out_stride);
        Vector *out = in + places * in_stride;
        const long count = tiles - first < TILES ? tiles - first : TILES;
        Corner corners[TILES];
        for (long t = 0, n = first; t < count; t++, n++) {
            corners[t] = (Corner){n / across / down, n / across % down * tile_height, n % across * 4};
            for (long g = 0; g < in_groups; g++)
                read_tile(inputs + g, shape, corners[t], 1, in + t * in_groups + g, in_stride);
        }
        for (long p = 0; p < places; p++)
            multiply((float *)(in + p * in_stride), channels, 1, weights + p * matrix, out + p * out_stride,
                     count, out_groups, channels, 0);
        for (long t = 0; t < count; t++)
            for (long g = 0; g < out_groups; g++) {
                Vector *tile = out + t * out_groups + g;
                Epilogue epilogue = {bias ? bias[g] : (Vector){}, accumulates, g < rectified};
                write_tile(tile, out_stride, epilogue, outputs + g, shape, corners[t]);
                if (partners) read_tile(partners + g, shape, corners[t], 0, tile, out_stride);
            }
        for (long p = 0; partners && p < places; p++)
            multiply((float *)(in + p * in_stride), 1, channels, out + p * out_stride,
                     gradients + (omp_get_thread_num() * places + p) * matrix, channels, out_groups, count, 1);
    }
}
