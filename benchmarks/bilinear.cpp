// The baseline for `encode`: HiPPO-LegS under the bilinear rule, in O(N) a sample,
//
//   (I - dt/2 G) c' = (I + dt/2 G) c + dt b u,   (G c)_n = -r_n sum_{m<n} r_m c_m - (n + 1) c_n.
//
// Both sides need only running sums over n. Divisions are taken out of the loop.
#include <cmath>
#include <cstdint>
#include <vector>

/// `u` is (sequences, length), `dt` (sequences) and `states` (sequences, size), starting at zero.
extern "C" void bilinear_encode(int64_t sequences, int64_t length, int64_t size, const float* u,
                                const float* dt, float* states) {
  std::vector<float> norm(size);
  std::vector<float> keep(size);
  std::vector<float> gain(size);
  for (int64_t s = 0; s < sequences; ++s) {
    for (int64_t n = 0; n < size; ++n) {
      const float damping = dt[s] / 2 * static_cast<float>(n + 1);
      norm[n] = std::sqrt(static_cast<float>(2 * n + 1));
      keep[n] = (1 - damping) / (1 + damping);
      gain[n] = dt[s] / 2 * norm[n] / (1 + damping);
    }
    float* const c = states + s * size;
    for (int64_t k = 0; k < length; ++k) {
      float drive = 2 * u[s * length + k];  // less the running sums of the old and the new state
      for (int64_t n = 0; n < size; ++n) {
        const float kept = keep[n] * c[n];
        const float known = norm[n] * (c[n] + kept);
        c[n] = kept + gain[n] * drive;
        drive = (1 - norm[n] * gain[n]) * drive - known;
      }
    }
  }
}
