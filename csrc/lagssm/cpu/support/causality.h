#pragma once

#include <algorithm>
#include <cmath>

#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

enum class Direction : uint8_t { forward, backward };

/// A vectorised causal product multiplies later inputs by zeros, so a NaN or an infinity spreads to
/// earlier outputs. This repairs them, by calling `product(clean_inputs, outputs)` with everything
/// from the first such input on set to zero. They come out as if it had never been, bit for bit.
template <typename T, typename Redo>
void keep_causal(int64_t length, Direction direction, const T* inputs, T* outputs,
                 const Redo& product) {
  const auto at = [&](int64_t i) { return direction == Direction::forward ? i : length - 1 - i; };
  if (std::isfinite(outputs[at(length - 1)])) [[likely]] {  // every input reaches the last output
    return;
  }
  int64_t good = 0;
  while (good < length && std::isfinite(inputs[at(good)])) ++good;
  if (good == 0 || good == length) return;

  const auto clean = Buffer<T>::zeros(length);
  const Buffer<T> repaired(length);
  for (int64_t i = 0; i < good; ++i) clean[at(i)] = inputs[at(i)];
  product(clean.data(), repaired.data());
  for (int64_t i = 0; i < good; ++i) outputs[at(i)] = repaired[at(i)];
}

}  // namespace lagssm::cpu
