// A and B from the memory core's lag integral, which runs on the host.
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

/// A (G, N, N) and B (G, N) in float64, on the device of `dt`, and with no gradient.
TensorPair discretize(const Memory& memory, Hold hold, const at::Tensor& dt,
                      const OptionalTensor& carrier);

/// The same as an operator, for the memory with this key and `size` states. If it is
/// `with_derivatives`, they are differentiable twice in `dt` and `carrier`.
TensorPair integrated(const at::Tensor& dt, const OptionalTensor& carrier, std::string_view hold,
                      std::string_view description, int64_t number, int64_t size,
                      bool with_derivatives);

}  // namespace lagssm::ops
