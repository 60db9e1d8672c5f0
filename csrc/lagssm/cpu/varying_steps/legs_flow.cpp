#include "lagssm/cpu/varying_steps/legs_flow.h"

#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/varying_steps/stepper.h"

namespace lagssm::cpu {

double legs_rate_of(const double* M, int64_t size) {
  const int64_t side = size + 1;
  const double rate = size > 0 ? M[side] : 0;
  std::vector<double> norms(size);
  for (int64_t n = 0; n < size; ++n) norms[n] = std::sqrt(static_cast<double>(2 * n + 1));
  bool fits = rate > 0 && std::all_of(M, M + side, [](double entry) { return entry == 0; });
  for (int64_t n = 0; fits && n < size; ++n) {
    const double* const row = M + (n + 1) * side;
    const auto is_near = [&](double entry, double unit) {
      return std::abs(entry - rate * unit) <= 2e-15 * std::abs(rate * unit);
    };
    fits = is_near(row[0], norms[n]) && is_near(row[n + 1], -static_cast<double>(n + 1));
    for (int64_t m = 0; fits && m < size; ++m)
      fits = m == n || is_near(row[m + 1], m < n ? -norms[n] * norms[m] : 0);
  }
  return fits ? rate : 0;
}

bool legs_flow(const Threads& threads, int64_t size, double rate, int64_t count, const double* dt,
               double* out) {
  const double longest = LegsTriangle<double>::longest(size);
  if (!std::all_of(dt, dt + count, [&](double step) { return step > 0 && rate * step <= longest; }))
    return false;
  const int64_t side = size + 1;
  const int64_t width = round_up(size, kPad);
  run_workers(threads, workers_for(threads, static_cast<double>(2 * count * size * size * size)),
              count, [&](const Share& share) {
                const LegsTriangle<double> triangle(size);
                const auto identity = Buffer<double>::zeros(size * width);
                const Buffer<double> columns(size * width);  // of A - I
                for (int64_t n = 0; n < size; ++n) identity[n * width + n] = 1;
                for (int64_t g = share.begin; g < share.end; ++g) {
                  double* const own = out + g * side * side;
                  triangle.apply(rate * dt[g], size, identity.data(), columns.data());
                  std::fill_n(own, side, 0.0);
                  primitives<double>().gather(size, size, {columns.data(), 1, width},
                                              {own + side + 1, side});
                  for (int64_t n = 0; n < size; ++n) {
                    own[(n + 1) * side] = -columns[n];  // B = (I - A) e0
                    std::fill(own + (n + 1) * side + n + 2, own + (n + 2) * side, 0.0);
                  }
                  own[side] = -std::expm1(-rate * dt[g]);  // to its last digit, as the rest of B is
                  for (int64_t n = 0; n < side; ++n) own[n * side + n] += 1;
                }
              });
  return true;
}

}  // namespace lagssm::cpu
