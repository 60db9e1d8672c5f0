// Finds the weights of LibTorch's modules. _nn/stream_weights.py does so for Python's.
#include <torch/nn/modules/container/modulelist.h>

#include "lagssm/memory/type_name.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/nn/model.h"
#include "lagssm/nn/stream/weights.h"
#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

// A subclass may compute anything.
template <typename Impl>
const Impl& exactly(const torch::nn::Module& module, const std::string& name,
                    const char* expected) {
  LAGSSM_CHECK(typeid(module) == typeid(Impl), "the streaming engine cannot copy ", name,
               ", which is a ", type_name(typeid(module)), "; expected ", expected,
               ", and no subclass");
  return dynamic_cast<const Impl&>(module);
}

LinearTensors tensors_of_linear(const torch::nn::Linear& module, const std::string& name) {
  const auto& linear = exactly<torch::nn::LinearImpl>(*module, name, "a Linear");
  return {linear.weight, linear.bias};
}

StreamStage stage_of_layer(const LagSSMLayerImpl& layer, const std::string& name) {
  require_one_way(layer.options.bidirectional(), "stream");
  const at::NoGradGuard no_grad;
  const auto [A, B] = layer.matrices();
  const bool is_exact = layer.memory().is_exact();
  return {name,
          A,
          B,
          layer.C,
          layer.D,
          std::make_shared<Memory>(layer.memory()),
          layer.options.hold(),
          layer.timescales(),
          layer.carriers(),
          is_exact ? layer.generator : at::Tensor(),
          is_exact ? layer.impulse : at::Tensor()};
}

StreamStage stage_of(const torch::nn::Module& module, const std::string& name) {
  if (typeid(module) == typeid(LagSSMLayerImpl))
    return stage_of_layer(dynamic_cast<const LagSSMLayerImpl&>(module), name);
  const auto& block = exactly<LagSSMBlockImpl>(
      module, name, "a LagSSMLayer, a LagSSMBlock, a LagSSMStack or a LagSSMModel");
  const auto layer = block.layer ? block.layer.ptr() : block.named_children()["layer"];
  StreamStage stage =
      stage_of_layer(exactly<LagSSMLayerImpl>(*layer, name + ".layer", "a LagSSMLayer"), name);
  stage.mix = tensors_of_linear(block.mix, name + ".mix");
  if (block.step_map) {
    stage.step_map = tensors_of_linear(block.step_map, name + ".step_map");
    // A call refuses an edited A or B, which its steps would ignore.
    const at::Tensor none = stage.C.new_empty({1, 0, stage.C.size(0)}).detach();
    dynamic_cast<LagSSMLayerImpl&>(*layer).outputs(none, {}, {}, none);
  }
  if (block.kind == BlockKind::tanh) {
    LAGSSM_CHECK(!block.norm, "the streaming engine cannot copy ", name,
                 ", which is a tanh block with a norm");
    stage.kind = runtime::StageKind::tanh;
    return stage;
  }
  const auto& norm = exactly<torch::nn::LayerNormImpl>(*block.norm, name + ".norm", "a LayerNorm");
  const at::IntArrayRef normalized = norm.options.normalized_shape();
  LAGSSM_CHECK(normalized.equals({block.options.channels()}), name,
               ".norm must normalize (channels,) = [", block.options.channels(), "], got ",
               normalized);
  stage.kind = runtime::StageKind::gated;
  stage.norm = {norm.weight, norm.bias};
  stage.epsilon = norm.options.eps();
  return stage;
}

std::vector<StreamStage> stages_of_list(const torch::nn::ModuleListImpl& list, const char* name) {
  std::vector<StreamStage> stages;
  for (const auto& each : list)
    stages.push_back(stage_of(*each, text(name, "[", stages.size(), "]")));
  return stages;
}

}  // namespace

StreamWeights stream_weights_of(const torch::nn::Module& module) {
  if (typeid(module) == typeid(LagSSMModelImpl)) {
    const auto& model = dynamic_cast<const LagSSMModelImpl&>(module);
    const auto& stack = exactly<LagSSMStackImpl>(*model.stack, "module.stack", "a LagSSMStack");
    return {stages_of_list(*stack.blocks, "module.stack.blocks"), true,
            tensors_of_linear(model.encoder, "module.encoder"),
            tensors_of_linear(model.head, "module.head")};
  }
  if (typeid(module) == typeid(LagSSMStackImpl))
    return {stages_of_list(*dynamic_cast<const LagSSMStackImpl&>(module).blocks, "module.blocks"),
            true};
  if (typeid(module) == typeid(torch::nn::ModuleListImpl))
    return {stages_of_list(dynamic_cast<const torch::nn::ModuleListImpl&>(module), "module")};
  return {{stage_of(module, "module")}};
}

}  // namespace lagssm::detail
