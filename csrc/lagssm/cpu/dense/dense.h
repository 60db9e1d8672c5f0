// A narrow linear map with the activations around it, a few rows at a time, so that each array
// passes through memory once. Arrays are contiguous, and null ones are absent or unwanted.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cpu {

/// y = residual + after(weight before(x) + bias)
struct Dense {
  int64_t rows;
  int64_t inputs;
  int64_t outputs;
  const float* x;
  const float* weight;  ///< (outputs, inputs)
  bool tanh_before;
  bool exp_after;  ///< as StreamPrimitives::exp, and then there is no residual
  Threads threads;
};

void dense_forward(const Dense& dense, const float* bias, const float* residual, float* y);

struct DenseGradients {
  float* x;
  float* weight;
  float* bias;
};

/// It reads `y` only after an exp.
void dense_backward(const Dense& dense, const float* y, const float* grad_y,
                    const DenseGradients& grads);

}  // namespace lagssm::cpu
