#include "lagssm/cpu/tables/tables.h"

#include <cmath>
#include <limits>

namespace lagssm::cpu {
namespace {

template <typename T>
bool all_finite(const Buffer<T>& values) {
  int overflows = 0;  // no early exit, so that the loop vectorises
  for (int64_t i = 0; i < values.size(); ++i) {
    overflows += !(std::abs(values[i]) <= std::numeric_limits<T>::max());
  }
  return overflows == 0;
}

}  // namespace

template <typename T>
Tables<T>::Tables(const double* A, const double* B, int64_t size, int64_t chunk)
    : size(size), width(round_up(size, kPad)), chunk(chunk) {
  Doubling doubling(A, B, size, chunk);
  triangular = doubling.triangular;
  for (;; doubling.advance()) {
    powers.push_back(split_diagonal<T>(doubling.power, width));
    if (doubling.span == chunk) break;
  }
  inputs = rounded<T>(doubling.responses);
  inputs_transposed = Buffer<T>(width * chunk);
  primitives<T>().gather(width, chunk, {inputs.data(), 1, width},
                         {inputs_transposed.data(), chunk});
  finite = all_finite(inputs) && all_finite(powers.back().matrix);
}

template struct Tables<float>;
template struct Tables<double>;

}  // namespace lagssm::cpu
