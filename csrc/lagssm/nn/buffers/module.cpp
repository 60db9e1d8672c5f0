#include "lagssm/nn/buffers/module.h"

#include <torch/serialize/input-archive.h>

#include "lagssm/lock.h"
#include "lagssm/nn/buffers/checker.h"
#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/ops/support/devices.h"

namespace lagssm::detail {

Buffers CheckedBuffers::register_buffers(torch::nn::Module& module,
                                         std::shared_ptr<BufferChecker> checker) {
  checker_ = std::move(checker);
  registered_ = std::make_shared<Buffers>(checker_->built(checker_->timing));
  for (const auto& [name, member] : checker_->slots)
    module.register_buffer(name, *registered_.*member);
  checker_->accept(*registered_);
  return *registered_;
}

void CheckedBuffers::set_buffers(const Buffers& values) const {
  const ops::OutsideAnyMode outside;
  const Buffers own = members();
  for (const auto& [name, member] : checker_->slots) {
    const at::Tensor &buffer = own.*member, &value = values.*member;
    if (buffer.dtype() != value.dtype() || buffer.sizes() != value.sizes() || buffer.is_inference())
      buffer.set_data(value.detach().to(buffer.device()));
    else if (!buffer.is_same(value))
      buffer.copy_(value);  // in place, so that a captured graph stays valid
    (*registered_.*member).set_data(buffer.detach());
  }
  checker_->accept(own);
}

void CheckedBuffers::check_buffers(bool reads_values) const {
  const Lock lock;  // threads may share a layer
  const Buffers right = checker_->checked(members(), reads_values);
  const auto is_registered = [&](const auto& slot) {
    return (right.*slot.second).is_alias_of(*registered_.*slot.second);
  };
  if (!right.signature.is_meta() && !std::ranges::all_of(checker_->slots, is_registered))
    set_buffers(right);
}

void CheckedBuffers::require_unedited(const std::string& action) const {
  const Lock lock;
  checker_->require_unedited(members(), action);
}

void CheckedBuffers::make_loadable(NamedTensors& saved, const std::string& prefix) const {
  Buffers buffers;
  for (const auto& [name, member] : checker_->slots) buffers.*member = saved.at(prefix + name);
  buffers = checker_->loadable(buffers, prefix);
  for (const auto& [name, member] : checker_->slots) saved[prefix + name] = buffers.*member;
}

void CheckedBuffers::load_from(torch::nn::Module& module,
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
  check_buffers(/*reads_values=*/true);
  for (const auto& child : module.named_children()) {  // a subclass may have some
    torch::serialize::InputArchive inner;
    if (archive.try_read(child.key(), inner)) (*child)->load(inner);
  }
}

void CheckedBuffers::convert(torch::nn::Module& module, std::optional<at::Device> device,
                             std::optional<at::ScalarType> dtype, bool non_blocking) const {
  const auto move = [&](const at::Tensor& tensor, at::ScalarType type) {
    const at::Device wanted = device.value_or(tensor.device());
    const bool is_exact = type == at::kDouble && !tensor.requires_grad();
    tensor.set_data(
        tensor.detach().to(is_exact ? ops::precise_device(wanted) : wanted, type, non_blocking));
  };
  check_buffers();
  for (const auto& parameter : module.named_parameters(false)) {
    const at::ScalarType type = dtype.value_or(parameter->scalar_type());
    move(*parameter, parameter.key() == "log_dt" || parameter.key() == "carrier_shift"
                         ? at::promote_types(type, at::kFloat)
                         : type);
  }
  const ops::OutsideAnyMode outside;
  for (const at::Tensor& buffer : module.buffers(false)) move(buffer, buffer.scalar_type());
  for (const auto& [name, member] : checker_->slots)
    (members().*member).set_data((*registered_.*member).detach());
  checker_->accept(members());
  for (const auto& child : module.children()) {
    if (device) child->to(*device, non_blocking);
    if (dtype) child->to(*dtype, non_blocking);
  }
}

}  // namespace lagssm::detail
