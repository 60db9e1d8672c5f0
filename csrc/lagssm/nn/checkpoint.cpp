#include "lagssm/nn/checkpoint.h"

#include "lagssm/nn/checkpoint/archive.h"
#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/nn/checkpoint/replacement.h"
#include "lagssm/nn/layer.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/stored/signatures.h"

namespace lagssm {
namespace {

NamedTensors tensors_of(const torch::nn::Module& model) {
  NamedTensors tensors;
  for (const auto& item : model.named_parameters()) tensors[item.key()] = item.value();
  for (const auto& item : model.named_buffers()) tensors[item.key()] = item.value();
  return tensors;
}

// By the prefix of their tensors' names.
std::map<std::string, const detail::CheckedBuffers*> layers_of(const torch::nn::Module& model) {
  std::map<std::string, const detail::CheckedBuffers*> layers;
  const auto add = [&](const std::string& prefix, const torch::nn::Module& module) {
    if (const auto* layer = dynamic_cast<const detail::CheckedBuffers*>(&module))
      layers[prefix] = layer;
  };
  add("", model);
  for (const auto& item : model.named_modules("", false)) add(item.key() + ".", *item.value());
  return layers;
}

}  // namespace

void save_checkpoint(const torch::nn::Module& model, const std::filesystem::path& path,
                     const NamedTensors& extras) {
  for (const auto& [prefix, layer] : layers_of(model)) layer->check_buffers(/*reads_values=*/true);
  const NamedTensors tensors = detail::sealed({tensors_of(model), extras});
  try {
    detail::replace_file(path, [&](const auto& file) { detail::write_archive(tensors, file); });
  } catch (const std::system_error& error) {
    LAGSSM_CHECK(false, "cannot write checkpoint ", path, ": ", error.what());
  }
}

NamedTensors load_checkpoint(torch::nn::Module& model, const std::filesystem::path& path) {
  const detail::Contents contents = detail::unsealed(detail::read_archive(path), path.string());
  const NamedTensors own = tensors_of(model);
  std::vector<std::string> names;
  names.reserve(own.size());
  for (const auto& [name, tensor] : own) names.push_back(name);
  NamedTensors saved = detail::under_names(contents.model, names, path.string());
  const auto layers = layers_of(model);
  for (const auto& [prefix, layer] : layers) layer->make_loadable(saved, prefix);
  for (const auto& [name, tensor] : own) {
    detail::check_saved_shape(name, saved.at(name), tensor.sizes());
    LAGSSM_CHECK(!tensor.is_meta(), name, " is on the meta device, and cannot be filled");
  }

  const at::NoGradGuard no_grad;
  for (const auto& [name, tensor] : own) tensor.copy_(saved.at(name));
  for (const auto& [prefix, layer] : layers) layer->check_buffers(/*reads_values=*/true);
  return contents.extras;
}

NamedTensors read_extras(const std::filesystem::path& path) {
  return detail::unsealed(detail::read_archive(path), path.string()).extras;
}

LagSSMLayerOptions read_layer_options(const std::filesystem::path& path, const std::string& layer) {
  const NamedTensors saved = detail::unsealed(detail::read_archive(path), path.string()).model;
  const auto part = [&](const char* name) {
    const std::string wanted = layer.empty() ? name : layer + "." + name;
    if (saved.contains(wanted)) return saved.at(wanted);
    for (const auto& [key, tensor] : saved) {
      if (detail::unwrapped(key) == wanted) return tensor;
    }
    return at::Tensor();
  };
  const at::Tensor signature = part("signature");
  const at::Tensor C = part("C");
  const at::Tensor log_dt = part("log_dt");
  const at::Tensor dt = log_dt.defined() ? log_dt.to(at::kDouble).exp() : part("dt");
  LAGSSM_CHECK(signature.defined() && C.dim() == 2 && dt.dim() == 1 && dt.numel() > 0, path,
               " has no LagSSMLayer named '", layer,
               "'; expected its signature, C, and dt or log_dt");

  constexpr std::string_view kHold = ", hold=";
  const std::string description = stored::description_in(signature);
  const size_t hold = description.rfind(kHold);
  LAGSSM_CHECK(hold != std::string::npos, "the signature of '", layer, "' in ", path,
               " is garbled, as by weight averaging. Load it into its model, and save that");
  // A learned carrier starts from where it did before, since loading restores its shift.
  const bool learns_carrier = part("carrier_shift").defined();
  const at::Tensor carrier = part(learns_carrier ? "initial_carrier" : "carrier");
  try {
    return LagSSMLayerOptions(C.size(0))
        .carrier(carrier.defined() ? ops::to_numbers(carrier) : std::vector<double>())
        .learn_carrier(learns_carrier)
        .memory(parse_memory(description.substr(0, hold)))
        .hold(parse_hold(description.substr(hold + kHold.size())))
        .dt(ops::to_numbers(dt.to(at::kDouble)))
        .learn_dt(log_dt.defined())
        .bidirectional(part("C_reverse").defined());
  } catch (const std::invalid_argument& error) {
    LAGSSM_CHECK(false, "cannot build '", layer, "' from ", path, ": ", error.what());
  }
}

}  // namespace lagssm
