// What a Stream, or an export, takes from a module. Python fills this from its own modules.
#pragma once

#include <torch/nn/module.h>

#include "lagssm/memory/memory.h"
#include "lagssm/ops/ops.h"
#include "lagssm/runtime/weights.h"

namespace lagssm::detail {

/// Either may be undefined.
struct LinearTensors {
  at::Tensor weight{};
  at::Tensor bias{};
};

/// A layer or a block.
struct StreamStage {
  std::string name;  ///< for messages: "module", or "module[2]"
  at::Tensor A;
  at::Tensor B;
  at::Tensor C;
  at::Tensor D;

  /// What A and B were made from. Only an exact memory that learns has a generator and an impulse.
  std::shared_ptr<const Memory> memory;
  Hold hold;
  at::Tensor dt;
  at::Tensor carrier;  ///< may be undefined
  at::Tensor generator;
  at::Tensor impulse;

  runtime::StageKind kind = runtime::StageKind::layer;
  LinearTensors mix{};
  LinearTensors norm{};
  double epsilon = 0;
  LinearTensors step_map{};  ///< an adaptive block's
};

struct StreamWeights {
  std::vector<StreamStage> stages;
  bool has_stack = false;   ///< so its states are one tensor
  LinearTensors encoder{};  ///< these two are a model's
  LinearTensors head{};
};

/// Throws for whatever a stream would compute otherwise than the module.
StreamWeights stream_weights_of(const torch::nn::Module& module);

/// Checks the weights, and copies them. Stages with the same A and B share a memory.
template <typename T>
runtime::ModelWeights<T> plain_weights(const StreamWeights& weights);

/// Throws unless the tensor's own memory holds its values, as it does not under a transform.
LAGSSM_API void check_plain(const char* name, const at::Tensor& tensor);

}  // namespace lagssm::detail
