// Checks of what the operators are given. Each error names the argument, and what was expected.
#pragma once

#include "lagssm/ops/call.h"

/// As TORCH_CHECK and TORCH_CHECK_VALUE, which would print numbers in the program's locale.
#define LAGSSM_CHECK(condition, ...) TORCH_CHECK(condition, ::lagssm::text("lagssm: ", __VA_ARGS__))
#define LAGSSM_CHECK_VALUE(condition, ...) \
  TORCH_CHECK_VALUE(condition, ::lagssm::text("lagssm: ", __VA_ARGS__))

namespace lagssm::ops {

/// Shapes, dtypes and devices, on symbolic sizes too. Values too, if the tensors are plain ones.
void check_call(const Call& call, bool reads_steps = true);

void check_dense(const char* name, const at::Tensor& tensor);
void check_input(const at::Tensor& u);
void check_lengths(const at::Tensor& lengths, const at::Tensor& u);
void check_resets(const at::Tensor& resets, const at::Tensor& u);

/// `meaning` names the dimensions, as in "(batch, length)".
void check_shape(const char* name, const at::Tensor& tensor, const char* meaning,
                 c10::SymIntArrayRef expected);
void check_device(const char* name, const at::Tensor& tensor, const at::Tensor& u);

void check_gradients(const Call& call, const at::Tensor& states, const Results& grads,
                     Wanted wanted);

/// The values of steps, (batch, length, any), up to each row's end.
void check_step_values(const char* name, const at::Tensor& given, const at::Tensor& ends);

}  // namespace lagssm::ops
