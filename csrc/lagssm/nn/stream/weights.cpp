#include "lagssm/nn/stream/weights.h"

#include <torch/nn/modules/container/modulelist.h>

#include "lagssm/memory/type_name.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/nn/stack.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::detail {
namespace {

// A subclass may compute anything.
template <typename Impl>
const Impl& exactly(const torch::nn::Module& module, const std::string& name,
                    const char* expected) {
  LAGSSM_CHECK(typeid(module) == typeid(Impl), "a Stream cannot copy ", name, ", which is a ",
               type_name(typeid(module)), "; expected ", expected, ", and no subclass");
  return dynamic_cast<const Impl&>(module);
}

StreamWeights weights_of_layer(const LagSSMLayerImpl& layer, const std::string& name) {
  require_one_way(layer.options.bidirectional(), "stream");
  const at::NoGradGuard no_grad;
  const auto [A, B] = layer.matrices();
  return {name, A, B, layer.C, layer.D};
}

StreamWeights weights_of_stage(const torch::nn::Module& module, const std::string& name) {
  if (typeid(module) == typeid(LagSSMLayerImpl))
    return weights_of_layer(dynamic_cast<const LagSSMLayerImpl&>(module), name);
  const auto& block =
      exactly<LagSSMBlockImpl>(module, name, "a LagSSMLayer, a LagSSMBlock or a LagSSMStack");
  const auto layer = block.layer ? block.layer.ptr() : block.named_children()["layer"];
  StreamWeights weights =
      weights_of_layer(exactly<LagSSMLayerImpl>(*layer, name + ".layer", "a LagSSMLayer"), name);
  const auto& norm = exactly<torch::nn::LayerNormImpl>(*block.norm, name + ".norm", "a LayerNorm");
  const auto& mix = exactly<torch::nn::LinearImpl>(*block.mix, name + ".mix", "a Linear");
  const at::IntArrayRef normalized = norm.options.normalized_shape();
  LAGSSM_CHECK(normalized.equals({block.options.channels()}), name,
               ".norm must normalize (channels,) = [", block.options.channels(), "], got ",
               normalized);
  weights.mix_weight = mix.weight;
  weights.mix_bias = mix.bias;
  weights.norm_weight = norm.weight;
  weights.norm_bias = norm.bias;
  weights.epsilon = norm.options.eps();
  return weights;
}

std::vector<StreamWeights> weights_of_list(const torch::nn::ModuleListImpl& list,
                                           const char* name) {
  std::vector<StreamWeights> weights;
  for (const auto& each : list)
    weights.push_back(weights_of_stage(*each, text(name, "[", weights.size(), "]")));
  return weights;
}

// Contiguous tensors on the CPU, in the kernels' dtypes. A block's absent parts are filled in.
StreamWeights checked_copy(const StreamWeights& weights, at::ScalarType type) {
  const int64_t channels = weights.C.size(0);
  const auto copied = [&](const char* part, const at::Tensor& tensor, at::ScalarType wanted) {
    const std::string name = text(part, " of ", weights.name);
    check_plain(name.c_str(), tensor);
    LAGSSM_CHECK(!tensor.is_meta(), name,
                 " is on the meta device, so a Stream has nothing to copy. Load it first");
    return tensor.detach().cpu().to(wanted).resolve_neg().contiguous();
  };
  StreamWeights copy{.name = weights.name,
                     .A = copied("A", weights.A, at::kDouble),
                     .B = copied("B", weights.B, at::kDouble),
                     .C = copied("C", weights.C, type),
                     .D = copied("D", weights.D, type),
                     .epsilon = weights.epsilon};
  ops::check_call({{at::empty({1, 0, channels}, type), copy.A, copy.B, copy.C, copy.D}});
  if (!weights.mix_weight.defined()) return copy;

  const auto of_block = [&](const char* part, const at::Tensor& tensor, at::IntArrayRef shape,
                            double if_absent) {
    if (!tensor.defined()) return at::full(shape, if_absent, type);
    LAGSSM_CHECK(tensor.sizes().equals(shape), part, " of ", weights.name, " must have shape ",
                 shape, ", got ", tensor.sizes());
    return copied(part, tensor, type);
  };
  copy.mix_weight = of_block("mix.weight", weights.mix_weight, {2 * channels, channels}, 0);
  copy.mix_bias = of_block("mix.bias", weights.mix_bias, {2 * channels}, 0);
  copy.norm_weight = of_block("norm.weight", weights.norm_weight, {channels}, 1);
  copy.norm_bias = of_block("norm.bias", weights.norm_bias, {channels}, 0);
  return copy;
}

template <typename T>
cpu::StageWeights<T> view_of(const StreamWeights& weights) {
  const auto values = ops::data_of<const T>;
  return {.sizes = {.channels = weights.C.size(0),
                    .size = weights.C.size(1),
                    .groups = weights.A.size(0)},
          .A = ops::data_of<const double>(weights.A),
          .B = ops::data_of<const double>(weights.B),
          .C = values(weights.C),
          .D = values(weights.D),
          .norm_weight = values(weights.norm_weight),
          .norm_bias = values(weights.norm_bias),
          .epsilon = weights.epsilon,
          .mix_weight = values(weights.mix_weight),
          .mix_bias = values(weights.mix_bias)};
}

}  // namespace

std::vector<StreamWeights> stream_weights_of(const torch::nn::Module& module) {
  if (typeid(module) == typeid(LagSSMStackImpl))
    return weights_of_list(*dynamic_cast<const LagSSMStackImpl&>(module).blocks, "module.blocks");
  if (typeid(module) == typeid(torch::nn::ModuleListImpl))
    return weights_of_list(dynamic_cast<const torch::nn::ModuleListImpl&>(module), "module");
  return {weights_of_stage(module, "module")};
}

template <typename T>
typename cpu::Chain<T>::Stages stages_of(const std::vector<StreamWeights>& weights) {
  const at::Tensor& first = weights.front().C;
  auto stages = std::make_shared<std::vector<cpu::Stage<T>>>();
  std::vector<StreamWeights> copies;
  for (const StreamWeights& each : weights) {
    LAGSSM_CHECK(each.C.dim() == 2 && each.C.size(0) > 0 && each.C.size(0) == first.size(0),
                 "C of ", each.name, " must have shape (channels = ", first.size(0),
                 ", N), as the first has, got ", each.C.sizes());
    LAGSSM_CHECK(each.C.dtype() == first.dtype(), each.name, " must have the dtype of the first (",
                 first.scalar_type(), "), got ", each.C.scalar_type());
    const StreamWeights copy = checked_copy(each, c10::CppTypeToScalarType<T>::value);
    // Blocks mostly have one memory, and reading its tables is most of a short call.
    const auto twin = std::ranges::find_if(copies, [&](const StreamWeights& earlier) {
      return earlier.A.equal(copy.A) && earlier.B.equal(copy.B);
    });
    const cpu::StageWeights<T> view = view_of<T>(copy);
    stages->emplace_back(view, twin == copies.end()
                                   ? cpu::stream_tables(view)
                                   : (*stages)[twin - copies.begin()].layer.by_group);
    LAGSSM_CHECK(
        stages->back().layer.is_finite(), "a Stream cannot copy ", each.name,
        ": its A, B, C and D must be finite, and the powers of A must not overflow within ",
        2 * stages->back().layer.chunk, " samples");
    copies.push_back(copy);
  }
  return stages;
}

template cpu::Chain<float>::Stages stages_of<float>(const std::vector<StreamWeights>&);
template cpu::Chain<double>::Stages stages_of<double>(const std::vector<StreamWeights>&);

void check_plain(const char* name, const at::Tensor& tensor) {
  ops::check_dense(name, tensor);
  LAGSSM_CHECK(tensor.is_meta() || ops::is_plain(tensor.is_neg() ? tensor.resolve_neg() : tensor),
               name,
               " must be a plain tensor for a Stream, got one that is traced, transformed, sharded "
               "or otherwise wrapped");
}

}  // namespace lagssm::detail
