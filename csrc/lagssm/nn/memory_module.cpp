#include "lagssm/nn/memory_module.h"

#include <torch/serialize/input-archive.h>

#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

std::string signature_text(const at::Tensor& signature) {
  const at::Tensor bytes = signature.to(at::kCPU, at::kByte).contiguous();
  return {static_cast<const char*>(bytes.const_data_ptr()), bytes.nbytes()};
}

}  // namespace

at::Tensor signature_of(const std::string& memory) {
  const std::string whole = "lagssm format 1: " + memory;
  return at::tensor(std::vector<uint8_t>(whole.begin(), whole.end()), at::kByte);
}

void check_signature(const std::string& name, const at::Tensor& saved, const at::Tensor& own) {
  TORCH_CHECK(signature_text(saved) == signature_text(own), "lagssm: ", name,
              ": the checkpoint was saved with another memory, '", signature_text(saved),
              "', but this layer has '", signature_text(own), "'");
}

void check_saved(const torch::nn::Module& module, torch::serialize::InputArchive& archive) {
  const auto buffers = module.named_buffers(false);
  at::Tensor signature;
  archive.read("signature", signature, true);
  check_signature("signature", signature, buffers["signature"]);
  for (const bool is_buffer : {false, true}) {
    for (const auto& own : is_buffer ? buffers : module.named_parameters(false)) {
      at::Tensor saved;
      archive.read(own.key(), saved, is_buffer);
      TORCH_CHECK(saved.sizes() == own->sizes(), "lagssm: ", own.key(),
                  " in the checkpoint has shape ", saved.sizes(), ", expected ", own->sizes());
      TORCH_CHECK(saved.dtype() == own->dtype(), "lagssm: ", own.key(),
                  " in the checkpoint has dtype ", saved.dtype(), ", expected ", own->dtype());
    }
  }
}

void convert(torch::nn::Module& module, std::optional<at::Device> device, at::ScalarType dtype,
             bool non_blocking) {
  const auto move = [&](const at::Tensor& tensor, at::ScalarType type) {
    tensor.set_data(tensor.detach().to(device.value_or(tensor.device()), type, non_blocking));
  };
  for (const auto& parameter : module.named_parameters(false)) {
    move(*parameter, parameter.key() == "log_dt" ? at::promote_types(dtype, at::kFloat) : dtype);
  }
  for (const at::Tensor& buffer : module.buffers(false)) move(buffer, buffer.scalar_type());
}

void check_channels(const at::Tensor& u, int64_t channels) {
  ops::check_input(u);
  ops::check_shape("u", u, "(batch, length, channels)", {u.sym_size(0), u.sym_size(1), channels});
}

at::Tensor as_sequence(const at::Tensor& u, int64_t channels) {
  TORCH_CHECK(u.dim() == 2 && u.size(1) == channels,
              "lagssm: u must have shape (batch, channels = ", channels, ") for one step, got ",
              u.sizes());
  return u.unsqueeze(1);
}

}  // namespace lagssm::detail
