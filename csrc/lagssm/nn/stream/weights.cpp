#include "lagssm/nn/stream/weights.h"

#include "lagssm/nn/choices.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::detail {
namespace {

// Contiguous, on the CPU, and of type T.
template <typename T>
at::Tensor readable(const std::string& name, const at::Tensor& tensor) {
  check_plain(name.c_str(), tensor);
  LAGSSM_CHECK(!tensor.is_meta(), name,
               " is on the meta device, so there is nothing to copy. Load it first");
  return tensor.detach().cpu().to(c10::CppTypeToScalarType<T>::value).resolve_neg().contiguous();
}

template <typename T>
std::vector<T> values_of(const at::Tensor& tensor) {
  return {ops::data_of<const T>(tensor), ops::data_of<const T>(tensor) + tensor.numel()};
}

// The shape is that of the weight. An absent weight is ones, as a norm's is, and a bias zeros.
template <typename T>
runtime::LinearWeights<T> plain_linear(const char* part, const std::string& owner,
                                       const LinearTensors& given, at::IntArrayRef shape) {
  const auto filled = [&](const char* member, const at::Tensor& tensor, at::IntArrayRef wanted,
                          T if_absent) {
    if (!tensor.defined()) return std::vector<T>(c10::multiply_integers(wanted), if_absent);
    const std::string name = text(part, member, " of ", owner);
    LAGSSM_CHECK(tensor.sizes().equals(wanted), name, " must have shape ", wanted, ", got ",
                 tensor.sizes());
    return values_of<T>(readable<T>(name, tensor));
  };
  return {filled(".weight", given.weight, shape, 1),
          filled(".bias", given.bias, shape.slice(0, 1), 0)};
}

bool have_one_origin(const StreamStage& a, const StreamStage& b) {
  return a.hold == b.hold && a.memory->describe() == b.memory->describe() &&
         a.dt.cpu().equal(b.dt.cpu());
}

}  // namespace

template <typename T>
runtime::ModelWeights<T> plain_weights(const StreamWeights& weights) {
  LAGSSM_CHECK_VALUE(!weights.stages.empty(), "module must hold at least one block, got none");
  const at::Tensor& first = weights.stages.front().C;
  const int64_t channels = first.size(0);
  runtime::ModelWeights<T> model{channels, channels, channels};
  std::vector<const StreamStage*> first_users;  // of each memory
  for (const StreamStage& stage : weights.stages) {
    LAGSSM_CHECK(stage.C.dim() == 2 && channels > 0 && stage.C.size(0) == channels, "C of ",
                 stage.name, " must have shape (channels = ", channels,
                 ", N), as the first has, got ", stage.C.sizes());
    LAGSSM_CHECK(stage.C.dtype() == first.dtype(), stage.name,
                 " must have the dtype of the first (", first.scalar_type(), "), got ",
                 stage.C.scalar_type());
    const at::Tensor A = readable<double>("A of " + stage.name, stage.A);
    const at::Tensor B = readable<double>("B of " + stage.name, stage.B);
    const at::Tensor C = readable<T>("C of " + stage.name, stage.C);
    const at::Tensor D = readable<T>("D of " + stage.name, stage.D);
    ops::check_call({{C.new_empty({1, 0, channels}), A, B, C, D}});
    runtime::MemoryWeights memory{C.size(1), A.size(0), hold_order(stage.hold),
                                  values_of<double>(A), values_of<double>(B)};
    if (stage.carrier.defined())
      memory.carrier =
          values_of<double>(readable<double>("carrier of " + stage.name, stage.carrier));
    memory.is_adaptive = stage.step_map.weight.defined();
    if (memory.is_adaptive) require_adaptable(*stage.memory, stage.hold, stage.carrier.defined());
    runtime::StageWeights<T> own{stage.kind, 0, values_of<T>(C), values_of<T>(D)};
    while (
        own.memory < std::ssize(first_users) &&
        !(model.memories[own.memory] == memory && have_one_origin(*first_users[own.memory], stage)))
      ++own.memory;
    if (own.memory == std::ssize(first_users)) {
      model.memories.push_back(std::move(memory));
      first_users.push_back(&stage);
    }
    const bool is_gated = stage.kind == runtime::StageKind::gated;
    if (stage.kind != runtime::StageKind::layer)
      own.mix =
          plain_linear<T>("mix", stage.name, stage.mix, {(is_gated ? 2 : 1) * channels, channels});
    if (is_gated) own.norm = plain_linear<T>("norm", stage.name, stage.norm, {channels});
    if (stage.step_map.weight.defined())
      own.step_map = plain_linear<T>("step_map", stage.name, stage.step_map, {channels, channels});
    own.epsilon = stage.epsilon;
    model.stages.push_back(std::move(own));
  }
  model.has_ends = weights.encoder.weight.defined();
  if (model.has_ends) {
    model.inputs = std::max<int64_t>(weights.encoder.weight.size(-1), 1);
    model.outputs = std::max<int64_t>(weights.head.weight.size(0), 1);
    model.encoder = plain_linear<T>("encoder", "module", weights.encoder, {channels, model.inputs});
    model.head = plain_linear<T>("head", "module", weights.head, {model.outputs, channels});
  }
  return model;
}

template runtime::ModelWeights<float> plain_weights(const StreamWeights&);
template runtime::ModelWeights<double> plain_weights(const StreamWeights&);

void check_plain(const char* name, const at::Tensor& tensor) {
  ops::check_dense(name, tensor);
  LAGSSM_CHECK(tensor.is_meta() || ops::is_plain(tensor.is_neg() ? tensor.resolve_neg() : tensor),
               name,
               " must be a plain tensor for a Stream, got one that is traced, transformed, sharded "
               "or otherwise wrapped");
}

}  // namespace lagssm::detail
