// The launches and ATen calls that make up each operator. Nothing here names CUDA itself, so with
// emulated launches it runs on CPU tensors too. It never reads a value on the host.
#pragma once

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/call.h"

namespace lagssm::cuda {

ops::Results forward(Stream stream, const ops::Call& given);

/// Fills the tensors that `results` has.
void backward(Stream stream, const ops::Call& given, const at::Tensor& states,
              const ops::Results& grads, const ops::Floats& results);

// Their parts. few_states.cpp has these two, for a call that `ops::has_few_states`.
void few_forward(Stream stream, const ops::Call& call, const ops::Results& results);
void few_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                  const ops::Floats& results);

// adaptive.cpp has these two, for Dynamics::decays with few states.
void adaptive_forward(Stream stream, const ops::Call& call, const ops::Results& results);
void adaptive_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                       const ops::Floats& results);

// legs_sequence.cpp has these two, for its other calls.
template <typename T>
void varying_forward(Stream stream, const ops::Call& call, const ops::Results& results);
template <typename T>
void varying_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                      const ops::Floats& results);

template <typename T>
class Workspace;

/// The backward pass in general: the transposed system, on the forward pass's own chunks.
template <typename T>
void transposed_backward(const Workspace<T>& work, const ops::Call& call, const ops::Results& grads,
                         const ops::Floats& results);

}  // namespace lagssm::cuda
