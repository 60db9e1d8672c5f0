#include "lagssm/nn/checkpoint.h"

#include "lagssm/nn/checkpoint/archive.h"
#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/nn/checkpoint/replacement.h"
#include "lagssm/nn/memory_module.h"

namespace lagssm {
namespace {

NamedTensors tensors_of(const torch::nn::Module& model) {
  NamedTensors tensors;
  for (const auto& item : model.named_parameters()) tensors[item.key()] = item.value();
  for (const auto& item : model.named_buffers()) tensors[item.key()] = item.value();
  return tensors;
}

// By the prefix of their tensors' names.
std::map<std::string, const detail::KeptBuffers*> layers_of(const torch::nn::Module& model) {
  std::map<std::string, const detail::KeptBuffers*> layers;
  const auto add = [&](const std::string& prefix, const torch::nn::Module& module) {
    if (const auto* layer = dynamic_cast<const detail::KeptBuffers*>(&module))
      layers[prefix] = layer;
  };
  add("", model);
  for (const auto& item : model.named_modules("", false)) add(item.key() + ".", *item.value());
  return layers;
}

}  // namespace

void save_checkpoint(const torch::nn::Module& model, const std::filesystem::path& path,
                     const NamedTensors& extras) {
  for (const auto& [prefix, layer] : layers_of(model)) layer->settle_for_saving();
  const NamedTensors tensors = detail::sealed({tensors_of(model), extras});
  try {
    detail::replace_file(path, [&](const auto& file) { detail::write_archive(tensors, file); });
  } catch (const std::system_error& error) {
    TORCH_CHECK(false, "lagssm: cannot write checkpoint ", path, ": ", error.what());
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
    TORCH_CHECK(!tensor.is_meta(), "lagssm: ", name,
                " is on the meta device, and cannot be filled");
  }

  const at::NoGradGuard no_grad;
  for (const auto& [name, tensor] : own) tensor.copy_(saved.at(name));
  for (const auto& [prefix, layer] : layers) layer->take_buffers(saved, prefix);
  return contents.extras;
}

NamedTensors read_extras(const std::filesystem::path& path) {
  return detail::unsealed(detail::read_archive(path), path.string()).extras;
}

}  // namespace lagssm
