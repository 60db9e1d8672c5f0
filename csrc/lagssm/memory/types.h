// Eigen aliases, errors and argument checks shared by the memory core.
#pragma once

#include <Eigen/Core>
#include <array>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <limits>
#include <locale>
#include <sstream>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "lagssm/export.h"

namespace lagssm {

using Array = Eigen::ArrayXd;
using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using Index = Eigen::Index;

inline constexpr Index kMaxBasisSize = 1024;
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

/// A matrix and an input vector: (A, B) of the recurrence, or (G, b) of its generator.
struct System {
  Matrix A;
  Vector B;
};

/// An integral did not reach its tolerance.
class LAGSSM_API ConvergenceError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Joins its arguments, the same in any locale. Doubles take the shortest form that reads back
/// exactly.
template <typename... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  const auto append = [&out]<typename Part>(const Part& part) {
    if constexpr (std::is_floating_point_v<Part>) {
      std::array<char, 32> digits{};
      std::to_chars(digits.data(), digits.data() + digits.size() - 1, part);
      out << digits.data();
    } else {
      out << part;
    }
  };
  (append(parts), ...);
  return out.str();
}

template <typename... Parts>
void require(bool condition, const Parts&... message) {
  if (!condition) throw std::invalid_argument(text(message...));
}

inline double require_positive(const char* name, double value) {
  require(value > 0 && std::isfinite(value), name, " must be positive and finite, got ", value);
  return value;
}

inline Index require_size(const char* name, Index size) {
  require(size >= 1 && size <= kMaxBasisSize, name, " must be from 1 to ", kMaxBasisSize, ", got ",
          size);
  return size;
}

inline Array single(double value) { return Array::Constant(1, value); }

/// Scales each column of `values` by its weight.
inline Matrix weighted(const Matrix& values, const Array& weights) {
  return values * weights.matrix().asDiagonal();
}

}  // namespace lagssm
