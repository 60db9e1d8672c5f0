#pragma once

#include <string_view>

#include "lagssm/memory/types.h"

namespace lagssm {

/// What the signal is taken to do between samples: stay level, change linearly, or be an impulse.
enum class Hold : uint8_t { zoh, foh, dirac };

inline constexpr std::array<std::string_view, 3> kHoldNames{"zoh", "foh", "dirac"};

inline const char* hold_name(Hold hold) {
  return kHoldNames.at(static_cast<size_t>(hold)).data();  // NOLINT(*-stringview-data-usage)
}

/// How often the hold integrates the impulse response.
constexpr int hold_order(Hold hold) { return hold == Hold::dirac ? 0 : hold == Hold::zoh ? 1 : 2; }

inline Hold parse_hold(std::string_view name) {
  for (const Hold hold : {Hold::zoh, Hold::foh, Hold::dirac}) {
    if (name == hold_name(hold)) return hold;
  }
  throw std::invalid_argument(text("hold must be 'zoh', 'foh' or 'dirac', got '", name, "'"));
}

/// Assembles the recurrence. `inputs` has the integrals over the step of psi w and psi w (1 - a/dt)
/// as columns, and `impulse` is psi(0) w(0). Under foh, a last state keeps the previous sample.
inline System apply_hold(Hold hold, const Matrix& A, const Matrix& inputs, const Vector& impulse) {
  if (hold != Hold::foh) return {A, hold == Hold::zoh ? Vector(inputs.col(0)) : impulse};
  const Index size = A.rows();
  System system{Matrix::Zero(size + 1, size + 1), Vector::Ones(size + 1)};
  system.A.topRows(size) << A, inputs.col(0) - inputs.col(1);
  system.B.head(size) = inputs.col(1);
  return system;
}

}  // namespace lagssm
