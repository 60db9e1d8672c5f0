#include "lagssm/nn/memory_module.h"

#include <torch/serialize/input-archive.h>

#include "lagssm/lock.h"
#include "lagssm/nn/buffers/keeper.h"
#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/devices.h"

namespace lagssm::detail {
namespace {

Buffers buffers_among(const NamedTensors& tensors, const std::string& prefix,
                      const BufferKeeper& keeper) {
  Buffers buffers;
  for (const auto& [name, member] : keeper.slots()) buffers.*member = tensors.at(prefix + name);
  return buffers;
}

}  // namespace

Buffers KeptBuffers::register_buffers(torch::nn::Module& module,
                                      std::shared_ptr<BufferKeeper> keeper,
                                      const std::vector<double>& timing) {
  const Buffers buffers = keeper->built(timing);
  for (const auto& [name, member] : keeper->slots()) module.register_buffer(name, buffers.*member);
  keeper->accept(buffers);
  keeper_ = std::move(keeper);
  registered_ = std::make_shared<Buffers>(buffers);
  return buffers;
}

void KeptBuffers::set_buffers(const Buffers& values) const {
  const Buffers own = members();
  for (const auto each : kBuffers) {
    if (!(values.*each).defined()) continue;
    for (const at::Tensor& buffer : {own.*each, *registered_.*each}) {
      if (!buffer.is_same(values.*each)) buffer.set_data((values.*each).detach());
    }
  }
  keeper_->accept(own);
}

void KeptBuffers::settle() const {
  const Lock lock;  // threads may share a layer, and one of them mends it
  if (!keeper_->is_settled(members())) set_buffers(keeper_->current(members()));
}

void KeptBuffers::settle_for_saving() const {
  const at::Tensor signature = members().signature;
  if (ops::is_plain(signature) && !keeper_->signature().is_exactly(signature)) keeper_->doubt();
  settle();
}

void KeptBuffers::make_loadable(NamedTensors& saved, const std::string& prefix) const {
  const Buffers buffers =
      keeper_->loadable(buffers_among(saved, prefix, *keeper_), keeper_->history(), prefix);
  for (const auto& [name, buffer] : keeper_->by_name(buffers)) saved[prefix + name] = buffer;
}

void KeptBuffers::take_buffers(const NamedTensors& saved, const std::string& prefix) const {
  Buffers buffers = buffers_among(saved, prefix, *keeper_);
  for (const auto each : kBuffers) {
    const at::Tensor& own = *registered_.*each;
    at::Tensor& value = buffers.*each;
    if (!own.defined()) continue;
    value = own.dtype() == value.dtype() && own.sizes() == value.sizes() ? own.copy_(value)
                                                                         : value.to(own.device());
  }
  set_buffers(buffers);
}

void KeptBuffers::refill_buffers(const std::vector<double>& timing) const {
  take_buffers(keeper_->by_name(keeper_->built(timing)), "");
}

void KeptBuffers::require_unedited(const std::string& action) const {
  keeper_->require_unedited(members(), action);
}

void KeptBuffers::load_from(torch::nn::Module& module,
                            torch::serialize::InputArchive& archive) const {
  const auto parameters = module.named_parameters(false);
  const auto buffers = module.named_buffers(false);
  NamedTensors saved;
  for (const auto& own : buffers) archive.read(own.key(), saved[own.key()], true);
  make_loadable(saved, "");
  for (const auto& own : buffers) check_saved_shape(own.key(), saved[own.key()], own->sizes());
  for (const auto& own : parameters) {
    at::Tensor& value = saved[own.key()];
    archive.read(own.key(), value);
    check_saved_shape(own.key(), value, own->sizes());
    LAGSSM_CHECK(value.dtype() == own->dtype(), own.key(), " in the checkpoint has dtype ",
                 value.dtype(), ", expected ", own->dtype());
  }
  // Module::load would put the saved buffers back as they were rounded or garbled.
  for (const auto& group : {parameters, buffers}) {
    for (const auto& own : group) own->set_data(saved[own.key()].detach());
  }
  take_buffers(saved, "");
  for (const auto& child : module.named_children()) {  // a subclass may have some
    torch::serialize::InputArchive inner;
    if (archive.try_read(child.key(), inner)) (*child)->load(inner);
  }
}

void KeptBuffers::convert(torch::nn::Module& module, std::optional<at::Device> device,
                          std::optional<at::ScalarType> dtype, bool non_blocking) const {
  const auto move = [&](const at::Tensor& tensor, at::ScalarType type) {
    const at::Device wanted = device.value_or(tensor.device());
    const bool is_exact = type == at::kDouble && !tensor.requires_grad();
    tensor.set_data(
        tensor.detach().to(is_exact ? ops::precise_device(wanted) : wanted, type, non_blocking));
  };
  settle();
  for (const auto& parameter : module.named_parameters(false)) {
    const at::ScalarType type = dtype.value_or(parameter->scalar_type());
    move(*parameter, parameter.key() == "log_dt" || parameter.key() == "carrier_shift"
                         ? at::promote_types(type, at::kFloat)
                         : type);
  }
  for (const at::Tensor& buffer : module.buffers(false)) move(buffer, buffer.scalar_type());
  set_buffers(*registered_);
  for (const auto& child : module.children()) {
    if (device) child->to(*device, non_blocking);
    if (dtype) child->to(*dtype, non_blocking);
  }
}

}  // namespace lagssm::detail
