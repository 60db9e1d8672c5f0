// The matrices of a layer that learns its timescales or its carriers, for any memory.
#pragma once

#include "lagssm/memory/memory.h"
#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// Lets an operator, whose arguments are numbers and strings, find a memory with no closed form. A
/// built-in one is found by its description, in any process. Another is found by its number, for as
/// long as this object or a copy of it lives. For an exact memory, both are empty.
class MemoryKey {
 public:
  MemoryKey() = default;
  explicit MemoryKey(const Memory& memory);

  static std::shared_ptr<const Memory> find(std::string_view description, int64_t number);

  std::string description;
  int64_t number = 0;

 private:
  std::shared_ptr<const Memory> memory_;
};

/// initial + dt shift / 2 pi, folded back into 0 to 0.5. `shift` is in radians for each unit of the
/// warp's time, so a step of an optimiser moves each band by a like share of its own width.
at::Tensor shifted_carriers(const at::Tensor& initial, const at::Tensor& shift,
                            const at::Tensor& dt);

/// A (G, N, N) and B (G, N) in float64, differentiable in `dt` (G) and `carrier` (G). The results
/// may belong to the cache, so nobody may write to them.
TensorPair learned_matrices(const at::Tensor& generator, const at::Tensor& impulse,
                            const at::Tensor& dt, const OptionalTensor& carrier,
                            std::string_view hold, std::string_view description, int64_t number);

/// The same from the memory core, on the device of `dt`, and with no gradient.
TensorPair discretize(const Memory& memory, Hold hold, const at::Tensor& dt,
                      const OptionalTensor& carrier);

}  // namespace lagssm::ops
