// Test particles in a perturbed disc, integrated backward by leapfrog. Units: kpc, km/s and kpc/(km/s).
// The structures mirror those of perturbations.py, which defines each term. The present is t = 0.
#include <math.h>

#define BLOCK 512  // particles at a time, so that they stay in the cache
#define FOR_EACH_PARTICLE _Pragma("omp simd") for (int i = 0; i < BLOCK; i++)

typedef struct { float GM, a, b; } Disc;
typedef struct { Disc discs[3]; float halo_speed, halo_core; } Galaxy;
typedef struct { float amplitude, speed, angle, size, age; } Bar;
typedef struct { float GM, size, time, x, y, z, v_x, v_y, v_z; } Satellite;
typedef struct {
  float in_plane, bending, breathing, decay, softening;
  float arms, winding, phase, speed, corotation, radius, width, peak, duration;
} Wave;
typedef struct { float x[BLOCK], y[BLOCK], z[BLOCK]; } Vectors;

static void set_galaxy(const Galaxy *g, const Vectors *restrict pos, Vectors *restrict a) {
  const float speed2 = g->halo_speed * g->halo_speed, core2 = g->halo_core * g->halo_core;
  FOR_EACH_PARTICLE {
    float R2 = pos->x[i] * pos->x[i] + pos->y[i] * pos->y[i], z2 = pos->z[i] * pos->z[i];
    float inward = speed2 / (R2 + z2 + core2), downward = inward;
    for (int n = 0; n < 3; n++) {
      const Disc d = g->discs[n];
      float over_zeta = 1 / sqrtf(z2 + d.b * d.b), s = d.a + (z2 + d.b * d.b) * over_zeta;
      float over_r = 1 / sqrtf(R2 + s * s), factor = d.GM * over_r * over_r * over_r;
      inward += factor;
      downward += factor * s * over_zeta;
    }
    a->x[i] = -inward * pos->x[i], a->y[i] = -inward * pos->y[i], a->z[i] = -downward * pos->z[i];
  }
}

static void add_bar(const Bar *b, float t, const Vectors *restrict pos, Vectors *restrict a) {
  const float growth = fminf(1, fmaxf(0, 2 * (t + b->age) / b->age));
  const float A = b->amplitude * powf(sinf((float)M_PI_2 * growth), 2), size2 = b->size * b->size;
  const float c = cosf(b->angle + b->speed * t), s = sinf(b->angle + b->speed * t);
  FOR_EACH_PARTICLE {
    float along = c * pos->x[i] + s * pos->y[i], across = c * pos->y[i] - s * pos->x[i];
    float over_r = 1 / sqrtf(along * along + across * across + pos->z[i] * pos->z[i] + size2);
    float over_r2 = over_r * over_r, k = A * over_r2 * over_r2 * over_r;
    float inward = 5 * k * (along * along - across * across) * over_r2;
    a->x[i] += 2 * k * (c * along + s * across) - inward * pos->x[i];
    a->y[i] += 2 * k * (s * along - c * across) - inward * pos->y[i];
    a->z[i] -= inward * pos->z[i];
  }
}

static void add_satellite(const Satellite *s, float t, const Vectors *restrict pos, Vectors *restrict a) {
  const float elapsed = t - s->time, size2 = s->size * s->size, GM = s->GM;
  const float x = s->x + s->v_x * elapsed, y = s->y + s->v_y * elapsed, z = s->z + s->v_z * elapsed;
  const float on_centre = GM * powf(x * x + y * y + z * z + size2, -1.5f);
  FOR_EACH_PARTICLE {
    float dx = x - pos->x[i], dy = y - pos->y[i], dz = z - pos->z[i];
    float over_r = 1 / sqrtf(dx * dx + dy * dy + dz * dz + size2), factor = GM * over_r * over_r * over_r;
    a->x[i] += factor * dx - on_centre * x, a->y[i] += factor * dy - on_centre * y;
    a->z[i] += factor * dz - on_centre * z;
  }
}

static void add_wave(const Wave *wave, float t, const Vectors *restrict pos, Vectors *restrict a) {
  const Wave w = *wave;
  const float elapsed = t - w.peak, strength = expf(-elapsed * elapsed / (2 * w.duration * w.duration));
  if (strength < 0.003f) return;
  FOR_EACH_PARTICLE {
    float x = pos->x[i], y = pos->y[i], z = pos->z[i], over_R = 1 / sqrtf(x * x + y * y), R = (x * x + y * y) * over_R;
    float zeta = sqrtf(z * z + w.softening * w.softening), offset = (R - w.radius) / w.width;
    float rotation = w.corotation * elapsed * over_R;
    float theta = w.arms * (atan2f(y, x) - w.speed * t - rotation) + w.winding * logf(R) + w.phase;
    float envelope = strength * expf(-offset * offset / 2 - w.decay * (zeta - w.softening));
    float Z = w.in_plane + w.bending * z + w.breathing * (zeta - w.softening);
    float dZ = w.bending + (w.breathing - w.decay * Z) * z / zeta;
    // Two cosines, because a compiler would join a sine and a cosine into a call that it cannot vectorise.
    float c = envelope * cosf(theta), s = envelope * cosf(theta - (float)M_PI_2);
    float a_R = Z * (s * (w.winding + w.arms * rotation) * over_R + c * offset / w.width);
    float a_phi = Z * s * w.arms * over_R;
    a->x[i] += (a_R * x - a_phi * y) * over_R, a->y[i] += (a_R * y + a_phi * x) * over_R;
    a->z[i] -= dZ * c;
  }
}

static void advance(Vectors *restrict state, const Vectors *restrict rate, float dt) {
  FOR_EACH_PARTICLE state->x[i] += dt * rate->x[i], state->y[i] += dt * rate->y[i], state->z[i] += dt * rate->z[i];
}

// `particles` holds a block of positions, then its velocities, then the next block.
void integrate_backward(Vectors *particles, int block_count, float duration, int step_count,
                        const Galaxy *galaxy, const Bar *bars, int n_bars, const Satellite *satellites,
                        int n_satellites, const Wave *waves, int n_waves) {
  const float dt = -duration / step_count;
  for (int block = 0; block < block_count; block++) {
    Vectors *pos = particles + 2 * block, *v = pos + 1, a;
    for (int step = 0; step < step_count; step++) {
      const float t = (step + 0.5f) * dt;
      advance(pos, v, step ? dt : dt / 2);
      set_galaxy(galaxy, pos, &a);
      for (int n = 0; n < n_bars; n++) add_bar(bars + n, t, pos, &a);
      for (int n = 0; n < n_satellites; n++) add_satellite(satellites + n, t, pos, &a);
      for (int n = 0; n < n_waves; n++) add_wave(waves + n, t, pos, &a);
      advance(v, &a, dt);
    }
    advance(pos, v, dt / 2);
  }
}
