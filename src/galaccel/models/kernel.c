/* ln p of the conditional MAF in maf.py, and its gradients, fused over blocks of stars.
 *
 * Compiled by fused.py for one shape of flow, given as DIMS, TRANSFORMS, HIDDEN, COMPONENTS, CONTEXT,
 * SMOOTH, ROWS and COLUMNS. The weights are packed as in maf.py: one ROWS x COLUMNS matrix per layer,
 * already masked, with the bias in column 0. Each vector lane holds one star, so activations stay in cache
 * and every product is a broadcast multiply-add.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __AVX__
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
enum { LANES = 16, DEPTH = 8 };
#elif defined(__AVX__)
enum { LANES = 8, DEPTH = 4 };
#else
enum { LANES = 4, DEPTH = 4 };
#endif
enum { BLOCK = LANES * DEPTH, LAYER = ROWS * COLUMNS };
enum { INITIAL, EMBED, FIRST, SECOND, FINAL, PER_TRANSFORM };
enum { LOGITS = PER_TRANSFORM * TRANSFORMS, MEANS, PRECISIONS, LAYERS };

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef vec row[DEPTH]; /* one feature of a block of stars */

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ACROSS(u) _Pragma("GCC unroll 8") EACH(u, DEPTH)
#define SPLAT(x) ((x) - (vec){0})

static const float MIN_SCALE = 1e-3f; /* nflows adds this to every softplus */
static const float ROUNDER = 0x1.8p23f + 127; /* adding it rounds to an integer */
static const float LN_2 = 0.69314718056f, HALF_LN_2PI = 0.91893853320f;

INLINE vec choose(ivec test, vec yes, vec no) { return (vec)((test & (ivec)yes) | (~test & (ivec)no)); }
#if defined(__AVX512F__)
#define EXTREME(which, test) _mm512_##which##_ps(a, b)
#elif defined(__AVX__)
#define EXTREME(which, test) _mm256_##which##_ps(a, b)
#else
#define EXTREME(which, test) choose(test, a, b)
#endif
INLINE vec vmax(vec a, vec b) { return EXTREME(max, a > b); } /* both pass on a NaN in b */
INLINE vec vmin(vec a, vec b) { return EXTREME(min, a < b); }

/* exp(x) = 2^n exp(r), with |r| <= ln(2)/2. The clamp keeps slow denormal numbers out of the products. */
INLINE vec reduce(vec x, vec *power) {
    x = vmin(SPLAT(40.f), vmax(SPLAT(-40.f), x));
    vec rounded = x * (1 / LN_2) + ROUNDER; /* its last bits are n + 127 */
    *power = (vec)((uvec)rounded << 23);
    return x - (rounded - ROUNDER) * LN_2;
}

INLINE vec vexp(vec x) {
    vec power, r = reduce(x, &power), q = r * r;
    vec high = (1.f / 24 + r * (1.f / 120)) + q * (1.f / 720);
    return (1.f + r + q * (0.5f + r * (1.f / 6) + q * high)) * power;
}

/* ln(x) = n ln(2) + 2 atanh((m - 1)/(m + 1)), with the mantissa m between sqrt(1/2) and sqrt(2). */
INLINE vec vlog(vec x) {
    ivec n = ((ivec)x - 0x3f3504f3) >> 23;
    vec m = (vec)((ivec)x - n * (1 << 23)), s = (m - 1.f) / (m + 1.f), q = s * s;
    vec series = 2.f + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return __builtin_convertvector(n, vec) * LN_2 + s * series + (x - x); /* x - x passes a NaN on */
}

/* 1 / (1 + exp(-x)) with one division, from the (3, 3) Pade approximant exp(r) = (even + odd)/(even - odd). */
INLINE vec reduced_sigmoid(vec r, vec power) {
    vec q = r * r, even = 120.f + 12.f * q, odd = 60.f + q, above = power * (even + r * odd);
    return above / (above + (even - r * odd));
}

INLINE vec sigmoid(vec x) {
    vec power, r = reduce(x, &power);
    return reduced_sigmoid(r, power);
}

/* In short loops, since the processor overlaps their rounds and would stall on one long chain. */
INLINE void silu(const row *in, row *out, row *slope) {
    row r[HIDDEN], power[HIDDEN];
    EACH(h, HIDDEN) ACROSS(u) r[h][u] = reduce(in[h][u], &power[h][u]);
    EACH(h, HIDDEN) ACROSS(u) r[h][u] = reduced_sigmoid(r[h][u], power[h][u]);
    EACH(h, HIDDEN) ACROSS(u) {
        vec gate = r[h][u], value = in[h][u] * gate;
        out[h][u] = value;
        if (slope) slope[h][u] = gate + value * (1.f - gate);
    }
}

/* Replaces the logits by their softmax, and adds their log-sum-exp to `sum`. */
INLINE void softmax(int count, row *logits, row sum) {
    row top, total = {0};
    ACROSS(u) top[u] = logits[0][u];
    EACH(k, count) ACROSS(u) top[u] = vmax(top[u], logits[k][u]);
    EACH(k, count) ACROSS(u) total[u] += logits[k][u] = vexp(logits[k][u] - top[u]);
    ACROSS(u) sum[u] += top[u] + vlog(total[u]), total[u] = 1.f / total[u];
    EACH(k, count) ACROSS(u) logits[k][u] *= total[u];
}

/* out = W in, two outputs at a time, starting from the bias, from zero or from what `out` holds. */
enum { FROM_BIAS, FROM_ZERO, FROM_OUT };
INLINE void multiply(const float *w, int down, int along, int outs, int ins, int start, const row *in, row *out) {
    for (int o = 0; o < outs; o += 2) {
        int p = o + 1 < outs ? o + 1 : o;
        row a, b;
        ACROSS(u) {
            a[u] = start == FROM_OUT ? out[o][u] : SPLAT(start == FROM_BIAS ? w[o * down - 1] : 0.f);
            b[u] = start == FROM_OUT ? out[p][u] : SPLAT(start == FROM_BIAS ? w[p * down - 1] : 0.f);
        }
        EACH(i, ins) {
            float wa = w[o * down + i * along], wb = w[p * down + i * along];
            ACROSS(u) a[u] += wa * in[i][u], b[u] += wb * in[i][u];
        }
        ACROSS(u) out[o][u] = a[u], out[p][u] = b[u];
    }
}

INLINE void apply(const float *w, int layer, int outs, int ins, const row *in, row *out) {
    multiply(w + layer * LAYER + 1, COLUMNS, 1, outs, ins, FROM_BIAS, in, out);
}

/* Backpropagates from a layer's outputs to its inputs `first` to `first + ins`. */
INLINE void backprop(const float *w, int layer, int outs, int first, int ins, int start, const row *d_out, row *d_in) {
    multiply(w + layer * LAYER + 1 + first, 1, COLUMNS, ins, outs, start, d_out, d_in);
}

/* Adds to the gradient by a layer's weights, lane by lane. */
INLINE void accumulate(vec *d_w, int layer, int outs, int ins, const row *d_out, const row *in) {
    if (!d_w) return;
    for (int o = 0; o < outs; o += 2) {
        int p = o + 1 < outs ? o + 1 : o;
        vec *to_a = d_w + layer * LAYER + o * COLUMNS, *to_b = d_w + layer * LAYER + p * COLUMNS;
        row a, b;
        vec bias_a = to_a[0], bias_b = to_b[0];
        ACROSS(u) bias_a += a[u] = d_out[o][u], bias_b += b[u] = d_out[p][u];
        to_a[0] = bias_a, to_b[0] = bias_b;
        EACH(i, ins) {
            vec sum_a = to_a[1 + i], sum_b = to_b[1 + i];
            ACROSS(u) sum_a += a[u] * in[i][u], sum_b += b[u] * in[i][u];
            to_a[1 + i] = sum_a, to_b[1 + i] = sum_b;
        }
    }
}

typedef struct { /* what one transform keeps for the backward pass */
    row x[DIMS], embedded[HIDDEN], embed_slope[HIDDEN], first_in[HIDDEN + SMOOTH], first_slope[HIDDEN];
    row second_in[HIDDEN], second_slope[HIDDEN], final_in[HIDDEN], scale[DIMS], scale_slope[DIMS];
} Tape;

typedef struct {
    Tape tapes[TRANSFORMS];
    row x[DIMS], context[CONTEXT], weight, log_p, d_x[DIMS], d_context[CONTEXT];
    row a[HIDDEN], b[HIDDEN], affine[2 * DIMS];
    row logits[COMPONENTS], means[COMPONENTS * DIMS], precisions[COMPONENTS * DIMS];
    row log_heights[COMPONENTS], d_logits[COMPONENTS];
    vec d_w[LAYERS * LAYER];
} Work;

/* All that depends on the context alone. Leaves the mixture's weights in `logits`. */
static void condition(const float *restrict w, Work *s) {
    EACH(t, TRANSFORMS) {
        Tape *tape = s->tapes + t;
        apply(w + t * PER_TRANSFORM * LAYER, EMBED, HIDDEN, SMOOTH, s->context, s->a);
        silu(s->a, tape->embedded, tape->embed_slope);
        memcpy(tape->first_in[HIDDEN], s->context, SMOOTH * sizeof(row));
    }
    apply(w, LOGITS, COMPONENTS, CONTEXT, s->context, s->logits);
    apply(w, MEANS, COMPONENTS * DIMS, CONTEXT, s->context, s->means);
    apply(w, PRECISIONS, COMPONENTS * DIMS, CONTEXT, s->context, s->precisions);
    memcpy(s->log_heights, s->logits, sizeof s->logits);
    row log_total = {0};
    softmax(COMPONENTS, s->logits, log_total);
    EACH(k, COMPONENTS) {
        ACROSS(u) s->log_heights[k][u] -= log_total[u] + DIMS * HALF_LN_2PI;
        EACH(d, DIMS) ACROSS(u) s->log_heights[k][u] += s->precisions[k * DIMS + d][u];
    }
    EACH(j, COMPONENTS * DIMS) ACROSS(u) s->precisions[j][u] = vexp(s->precisions[j][u]);
}

INLINE void transform_forward(const float *restrict w, Tape *restrict t, Work *s, int keep_slopes) {
    EACH(d, DIMS) ACROSS(u) t->x[d][u] = s->x[(d + 1) % DIMS][u];
    apply(w, INITIAL, HIDDEN, DIMS, t->x, s->b);
    EACH(h, HIDDEN) ACROSS(u) s->b[h][u] += t->embedded[h][u];
    silu(s->b, t->first_in, keep_slopes ? t->first_slope : NULL);
    apply(w, FIRST, HIDDEN, HIDDEN + SMOOTH, t->first_in, s->a);
    silu(s->a, t->second_in, keep_slopes ? t->second_slope : NULL);
    apply(w, SECOND, HIDDEN, HIDDEN, t->second_in, t->final_in);
    EACH(h, HIDDEN) ACROSS(u) t->final_in[h][u] += s->b[h][u];
    apply(w, FINAL, 2 * DIMS, HIDDEN, t->final_in, s->affine);
    EACH(d, DIMS) ACROSS(u) { /* softplus(raw) = max(raw, 0) + ln(1 + exp(-|raw|)) */
        vec raw = s->affine[2 * d][u], positive = vmax(SPLAT(0.f), raw);
        t->scale[d][u] = 1.f + vexp(raw - 2.f * positive);
        if (keep_slopes) t->scale_slope[d][u] = sigmoid(raw);
    }
    row jacobian;
    ACROSS(u) jacobian[u] = SPLAT(1.f);
    EACH(d, DIMS) ACROSS(u) {
        vec scale = vmax(SPLAT(0.f), s->affine[2 * d][u]) + vlog(t->scale[d][u]) + MIN_SCALE;
        jacobian[u] *= t->scale[d][u] = scale;
        s->x[d][u] = scale * t->x[d][u] + s->affine[2 * d + 1][u];
    }
    ACROSS(u) s->log_p[u] += vlog(jacobian[u]);
}

/* ln p of `x`, after `condition`. Leaves each Gaussian's responsibility in `d_logits`. */
INLINE void forward(const float *restrict w, Work *s, int keep_slopes) {
    memset(s->log_p, 0, sizeof(row));
    EACH(t, TRANSFORMS) transform_forward(w + t * PER_TRANSFORM * LAYER, s->tapes + t, s, keep_slopes);
    EACH(k, COMPONENTS) ACROSS(u) {
        vec square = {0};
        EACH(d, DIMS) {
            vec offset = (s->x[d][u] - s->means[k * DIMS + d][u]) * s->precisions[k * DIMS + d][u];
            square += offset * offset;
        }
        s->d_logits[k][u] = s->log_heights[k][u] - 0.5f * square;
    }
    softmax(COMPONENTS, s->d_logits, s->log_p);
}

static void transform_backward(const float *restrict w, vec *restrict d_w, int by_context, Tape *t, Work *s) {
    row d_x[DIMS];
    EACH(d, DIMS) ACROSS(u) {
        vec d_scale = s->d_x[d][u] * t->x[d][u] + s->weight[u] / t->scale[d][u];
        s->affine[2 * d][u] = d_scale * t->scale_slope[d][u];
        s->affine[2 * d + 1][u] = s->d_x[d][u];
        d_x[d][u] = s->d_x[d][u] * t->scale[d][u];
    }
    accumulate(d_w, FINAL, 2 * DIMS, HIDDEN, s->affine, t->final_in);
    backprop(w, FINAL, 2 * DIMS, 0, HIDDEN, FROM_ZERO, s->affine, s->b);
    accumulate(d_w, SECOND, HIDDEN, HIDDEN, s->b, t->second_in);
    backprop(w, SECOND, HIDDEN, 0, HIDDEN, FROM_ZERO, s->b, s->a);
    EACH(h, HIDDEN) ACROSS(u) s->a[h][u] *= t->second_slope[h][u];
    accumulate(d_w, FIRST, HIDDEN, HIDDEN + SMOOTH, s->a, t->first_in);
    if (by_context) backprop(w, FIRST, HIDDEN, HIDDEN, SMOOTH, FROM_OUT, s->a, s->d_context);
    backprop(w, FIRST, HIDDEN, 0, HIDDEN, FROM_ZERO, s->a, t->first_in);
    EACH(h, HIDDEN) ACROSS(u) {
        s->b[h][u] += t->first_in[h][u] * t->first_slope[h][u];
        s->a[h][u] = s->b[h][u] * t->embed_slope[h][u];
    }
    accumulate(d_w, INITIAL, HIDDEN, DIMS, s->b, t->x);
    accumulate(d_w, EMBED, HIDDEN, SMOOTH, s->a, s->context);
    if (by_context) backprop(w, EMBED, HIDDEN, 0, SMOOTH, FROM_OUT, s->a, s->d_context);
    backprop(w, INITIAL, HIDDEN, 0, DIMS, FROM_OUT, s->b, d_x);
    EACH(d, DIMS) ACROSS(u) s->d_x[(d + 1) % DIMS][u] = d_x[d][u];
}

/* Overwrites the mixture's parameters with the gradients by them. */
static void mixture_backward(const float *w, vec *d_w, int by_context, Work *s) {
    memset(s->d_x, 0, sizeof s->d_x);
    EACH(k, COMPONENTS) ACROSS(u) {
        vec posterior = s->weight[u] * s->d_logits[k][u];
        s->logits[k][u] = posterior - s->weight[u] * s->logits[k][u];
        EACH(d, DIMS) {
            int j = k * DIMS + d;
            vec precision = s->precisions[j][u], offset = (s->x[d][u] - s->means[j][u]) * precision;
            s->precisions[j][u] = posterior * (1.f - offset * offset);
            s->d_x[d][u] -= s->means[j][u] = posterior * offset * precision;
        }
    }
    accumulate(d_w, LOGITS, COMPONENTS, CONTEXT, s->logits, s->context);
    accumulate(d_w, MEANS, COMPONENTS * DIMS, CONTEXT, s->means, s->context);
    accumulate(d_w, PRECISIONS, COMPONENTS * DIMS, CONTEXT, s->precisions, s->context);
    if (!by_context) return;
    backprop(w, LOGITS, COMPONENTS, 0, CONTEXT, FROM_ZERO, s->logits, s->d_context);
    backprop(w, MEANS, COMPONENTS * DIMS, 0, CONTEXT, FROM_OUT, s->means, s->d_context);
    backprop(w, PRECISIONS, COMPONENTS * DIMS, 0, CONTEXT, FROM_OUT, s->precisions, s->d_context);
}

INLINE void load(row *to, const float *from, int features, int64_t stride, int count) {
    if (count < BLOCK) memset(to, 0, features * sizeof(row));
    EACH(f, features) memcpy(to[f], from + f * stride, count * sizeof(float));
}

INLINE void store(float *to, const row *from, int features, int64_t stride, int count) {
    EACH(f, features) memcpy(to + f * stride, from[f], count * sizeof(float));
}

/* x, context and their gradients are (features, n). The gradients are those of the sum of weight * ln p, and
 * each of d_w and the pair (d_x, d_context) may be NULL. Returns 1 when out of memory. */
int log_prob(const float *w, const float *x, const float *context, const float *weight, int64_t n,
             float *log_p, float *d_w, float *d_x, float *d_context) {
    Work *s = aligned_alloc(64, (sizeof(Work) + 63) / 64 * 64);
    if (!s) return 1;
    vec *sums = d_w ? memset(s->d_w, 0, sizeof s->d_w) : NULL;
    ACROSS(u) s->weight[u] = SPLAT(1.f);
    for (int64_t at = 0; at < n; at += BLOCK) {
        int count = n - at < BLOCK ? (int)(n - at) : BLOCK;
        load(s->x, x + at, DIMS, n, count);
        load(s->context, context + at, CONTEXT, n, count);
        if (weight) load(&s->weight, weight + at, 1, n, count);
        condition(w, s);
        forward(w, s, 1);
        store(log_p + at, &s->log_p, 1, n, count);
        if (!d_w && !d_x) continue;
        mixture_backward(w, sums, d_x != NULL, s);
        for (int t = TRANSFORMS - 1; t >= 0; t--) {
            int first = t * PER_TRANSFORM * LAYER;
            transform_backward(w + first, sums ? sums + first : NULL, d_x != NULL, s->tapes + t, s);
        }
        if (!d_x) continue;
        store(d_x + at, s->d_x, DIMS, n, count);
        store(d_context + at, s->d_context, CONTEXT, n, count);
    }
    if (d_w) EACH(j, LAYERS * LAYER) {
        vec lanes = sums[j];
        float total = 0;
        EACH(lane, LANES) total += lanes[lane];
        d_w[j] = total;
    }
    free(s);
    return 0;
}

/* Moves each star of a block along its direction, to a node picked in proportion to p cosh(s). */
static void draw_block(const float *w, Work *s, row *x, const row *direction, const row *uniforms, int nodes,
                       float range) {
    row along[nodes], node_prob[nodes], ignored = {0};
    condition(w, s);
    EACH(i, nodes) {
        ACROSS(u) {
            vec exp_s = vexp(((float)i + uniforms[0][u]) * (2 * range / nodes) - range), exp_neg_s = 1.f / exp_s;
            along[i][u] = 0.5f * (exp_s - exp_neg_s), node_prob[i][u] = vlog(exp_s + exp_neg_s);
            EACH(d, DIMS) s->x[d][u] = x[d][u] + along[i][u] * direction[d][u];
        }
        forward(w, s, 0);
        ACROSS(u) node_prob[i][u] += s->log_p[u];
    }
    softmax(nodes, node_prob, ignored);
    ACROSS(u) {
        vec below = {0}, chosen = along[0][u];
        EACH(i, nodes - 1) chosen = choose((below += node_prob[i][u]) < uniforms[1][u], along[i + 1][u], chosen);
        EACH(d, DIMS) x[d][u] += chosen * direction[d][u];
    }
}

INLINE void gather(row *to, const float *from, int features, int64_t stride, const int64_t *stars, int count) {
    if (count < BLOCK) memset(to, 0, features * sizeof(row));
    EACH(f, features) EACH(i, count) to[f][i / LANES][i % LANES] = from[f * stride + stars[i]];
}

/* fused.impute_velocities, in place for the stars whose direction is not zero. uniforms is (2, n). */
int draw(const float *w, float *x, const float *direction, const float *context, const float *uniforms,
         int64_t n, int nodes, float range) {
    Work *s = aligned_alloc(64, (sizeof(Work) + 63) / 64 * 64);
    if (!s) return 1;
    for (int64_t at = 0; at < n;) {
        int64_t stars[BLOCK];
        int count = 0;
        for (; at < n && count < BLOCK; at++) {
            int unknown = 0;
            EACH(d, DIMS) unknown |= direction[d * n + at] != 0;
            stars[count] = at, count += unknown;
        }
        if (!count) break;
        row block_x[DIMS], block_directions[DIMS], block_uniforms[2];
        gather(block_x, x, DIMS, n, stars, count);
        gather(block_directions, direction, DIMS, n, stars, count);
        gather(block_uniforms, uniforms, 2, n, stars, count);
        gather(s->context, context, CONTEXT, n, stars, count);
        draw_block(w, s, block_x, block_directions, block_uniforms, nodes, range);
        EACH(d, DIMS) EACH(i, count) x[d * n + stars[i]] = block_x[d][i / LANES][i % LANES];
    }
    free(s);
    return 0;
}
