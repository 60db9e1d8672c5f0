#include "lagssm/nn/checkpoint.h"

#include <caffe2/serialize/inline_container.h>
#include <torch/csrc/jit/serialization/pickle.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <cstdio>
#include <fstream>
#include <sstream>

#include "lagssm/nn/memory_module.h"

namespace lagssm {
namespace {

constexpr int64_t kFormatVersion = 1;

// zlib's CRC-32, which Python has built in and torch does not export.
uint32_t extend_crc(uint32_t crc, std::string_view bytes) {
  static const auto kTable = [] {
    std::array<uint32_t, 256> table{};
    for (uint32_t byte = 0; byte < table.size(); ++byte) {
      uint32_t value = byte;
      for (int bit = 0; bit < 8; ++bit) value = (value >> 1) ^ (value % 2 == 1 ? 0xEDB88320 : 0);
      table[byte] = value;
    }
    return table;
  }();
  crc = ~crc;
  for (const char byte : bytes)
    crc = (crc >> 8) ^ kTable[(crc ^ static_cast<uint8_t>(byte)) & 0xFF];
  return ~crc;
}

int64_t checksum(const NamedTensors& tensors) {
  uint32_t crc = 0;
  for (const auto& [name, tensor] : tensors) {
    if (name == "checksum") continue;
    const at::Tensor packed = tensor.contiguous();
    crc = extend_crc(crc, c10::str(name, tensor.sizes()));
    crc = extend_crc(crc, {static_cast<const char*>(packed.const_data_ptr()), packed.nbytes()});
  }
  return crc;
}

NamedTensors tensors_of(const torch::nn::Module& model) {
  NamedTensors tensors;
  for (const auto& item : model.named_parameters()) tensors[item.key()] = item.value();
  for (const auto& item : model.named_buffers()) tensors[item.key()] = item.value();
  return tensors;
}

NamedTensors under(const std::string& prefix, const NamedTensors& tensors) {
  NamedTensors found;
  for (const auto& [name, tensor] : tensors) {
    if (name.starts_with(prefix)) found[name.substr(prefix.size())] = tensor;
  }
  return found;
}

// As torch.save writes a dict. pickle_save would add type tags, which weights_only refuses.
std::string serialised(const NamedTensors& tensors) {
  c10::Dict<std::string, at::Tensor> dict;
  for (const auto& [name, tensor] : tensors) dict.insert(name, tensor);
  const auto append_to = [](std::string& bytes) {
    return [&bytes](const void* data, size_t size) {
      if (data != nullptr) bytes.append(static_cast<const char*>(data), size);
      return size;
    };
  };
  std::string pickle;
  torch::jit::Pickler pickler(append_to(pickle), nullptr, nullptr, nullptr, nullptr,
                              /*tag_aggregates=*/false);
  pickler.protocol();
  pickler.pushIValue(dict);
  pickler.stop();

  std::string archive;
  caffe2::serialize::PyTorchStreamWriter writer(append_to(archive));
  writer.writeRecord("data.pkl", pickle.data(), pickle.size());
  for (size_t i = 0; i < pickler.tensorData().size(); ++i) {
    const at::Storage& storage = pickler.tensorData()[i].storage();
    writer.writeRecord("data/" + std::to_string(i), storage.data(), storage.nbytes());
  }
  writer.writeEndOfFile();
  return archive;
}

// Torch's reader skips the archive's own CRCs, and its unpickler allocates whatever a damaged
// length asks for. It does not say where the pickle's CRC is kept, so we look for it anywhere.
void check_pickle(const std::vector<char>& bytes) {
  std::istringstream stream(std::string(bytes.begin(), bytes.end()));
  caffe2::serialize::PyTorchStreamReader reader(&stream);
  const auto [pickle, size] = reader.getRecord("data.pkl");
  const auto crc = std::bit_cast<std::array<char, 4>>(
      extend_crc(0, {static_cast<const char*>(pickle.get()), size}));
  TORCH_CHECK(!std::ranges::search(bytes, crc).empty());
}

NamedTensors parse(const std::vector<char>& bytes) {
  check_pickle(bytes);
  NamedTensors tensors;
  for (const auto& entry : torch::jit::pickle_load(bytes).toGenericDict()) {
    const at::Tensor& tensor = entry.value().toTensor();
    // The unpickler trusts sizes and strides, which damage could send past the storage.
    TORCH_CHECK(tensor.is_cpu() && tensor.is_contiguous() && tensor.storage_offset() == 0 &&
                tensor.nbytes() == tensor.storage().nbytes());
    tensors[entry.key().toStringRef()] = tensor;
  }
  return tensors;
}

NamedTensors read_checkpoint(const std::filesystem::path& path) {
  std::ifstream file(path, std::ios::binary);
  TORCH_CHECK(file && std::filesystem::is_regular_file(path), "lagssm: cannot open checkpoint ",
              path);
  NamedTensors tensors;
  try {
    tensors = parse({std::istreambuf_iterator<char>(file), {}});
  } catch (const std::exception&) {
    TORCH_CHECK(false, "lagssm: ", path, " is damaged, or is not a checkpoint");
  }
  for (const char* name : {"format_version", "checksum"}) {
    TORCH_CHECK(tensors.contains(name) && tensors[name].dim() == 0, "lagssm: ", path,
                " is damaged, or was not written by save_checkpoint");
  }
  const auto version = tensors["format_version"].item<int64_t>();
  TORCH_CHECK(version == kFormatVersion, "lagssm: ", path, " has format version ", version,
              ", expected ", kFormatVersion, "; upgrade lagssm");
  TORCH_CHECK(checksum(tensors) == tensors["checksum"].item<int64_t>(), "lagssm: ", path,
              " is damaged: its checksum does not match its tensors");
  return tensors;
}

}  // namespace

void save_checkpoint(const torch::nn::Module& model, const std::filesystem::path& path,
                     const NamedTensors& extras) {
  const auto packed = [](const at::Tensor& tensor) {
    return tensor.detach().cpu().clone(at::MemoryFormat::Contiguous);
  };
  NamedTensors tensors{{"format_version", at::scalar_tensor(kFormatVersion, at::kLong)}};
  for (const auto& [name, tensor] : tensors_of(model)) tensors["model." + name] = packed(tensor);
  for (const auto& [name, tensor] : extras) tensors["extra." + name] = packed(tensor);
  tensors["checksum"] = at::scalar_tensor(checksum(tensors), at::kLong);
  const std::string bytes = serialised(tensors);

  const std::string partial = c10::str(path.string(), ".", getpid(), ".partial");
  std::FILE* const file = std::fopen(partial.c_str(), "wb");
  TORCH_CHECK(file != nullptr, "lagssm: cannot write checkpoint ", path);
  const bool written = std::fwrite(bytes.data(), 1, bytes.size(), file) == bytes.size() &&
                       std::fflush(file) == 0 && fsync(fileno(file)) == 0;
  const bool saved =
      std::fclose(file) == 0 && written && std::rename(partial.c_str(), path.c_str()) == 0;
  if (!saved) std::filesystem::remove(partial);
  TORCH_CHECK(saved, "lagssm: cannot write checkpoint ", path);
}

NamedTensors load_checkpoint(torch::nn::Module& model, const std::filesystem::path& path) {
  const NamedTensors tensors = read_checkpoint(path);
  const NamedTensors saved = under("model.", tensors);
  const NamedTensors own = tensors_of(model);
  for (const auto& [name, tensor] : own) {
    if ((name == "signature" || name.ends_with(".signature")) && saved.contains(name)) {
      detail::check_signature(name, saved.at(name), tensor);
    }
  }
  for (const auto& [name, tensor] : own) {
    TORCH_CHECK(saved.contains(name), "lagssm: ", path, " is for another model: it lacks ", name);
    TORCH_CHECK(saved.at(name).sizes() == tensor.sizes(), "lagssm: ", path, ": ", name,
                " has shape ", saved.at(name).sizes(), ", expected ", tensor.sizes());
  }
  for (const auto& [name, tensor] : saved) {
    TORCH_CHECK(own.contains(name), "lagssm: ", path, " is for another model: it has unexpected ",
                name);
  }
  const at::NoGradGuard no_grad;
  for (const auto& [name, tensor] : own) tensor.copy_(saved.at(name));
  return under("extra.", tensors);
}

NamedTensors read_extras(const std::filesystem::path& path) {
  return under("extra.", read_checkpoint(path));
}

}  // namespace lagssm
