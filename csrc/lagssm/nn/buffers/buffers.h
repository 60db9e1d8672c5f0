#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::detail {

/// A layer's buffers. One that the layer lacks, or that a user made a parameter, is undefined.
struct Buffers {
  at::Tensor signature{};  ///< the memory's description, as bytes that any file format can carry
  at::Tensor A{}, B{};     ///< in a layer that learns, the generator and the impulse
  at::Tensor dt{}, carrier{};  ///< their values, in this order, are the layer's *timing*
};

}  // namespace lagssm::detail
