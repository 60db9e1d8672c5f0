#include "lagssm/nn/checkpoint/format.h"

#include <ATen/ops/scalar_tensor.h>
#include <zlib.h>

#include <set>

#include "lagssm/ops/checks.h"
#include "lagssm/stored/checkpoints.h"

namespace lagssm::detail {
namespace {

constexpr int64_t kFormatVersion = 1;

// The CRC-32 of each tensor's name, its shape and its bytes, in turn.
class Checksum {
 public:
  explicit Checksum(const NamedTensors& tensors) : tensors_(tensors) {
    for (const auto& [name, tensor] : tensors) {
      const at::Tensor packed = tensor.contiguous();
      of_bytes_[name] =
          extend_crc(0, {static_cast<const char*>(packed.const_data_ptr()), packed.nbytes()});
    }
    of_bytes_.erase("checksum");
  }

  int64_t value(const std::locale& locale = std::locale::classic()) const {
    uint32_t crc = 0;
    std::ostringstream heading;
    heading.imbue(locale);
    for (const auto& [name, of_bytes] : of_bytes_) {
      heading.str("");
      heading << name << tensors_.at(name).sizes();
      crc = crc32_combine(extend_crc(crc, heading.str()), of_bytes,
                          static_cast<z_off_t>(tensors_.at(name).nbytes()));
    }
    return crc;
  }

  bool matches(int64_t saved) const {
    return value() == saved || stored::holds_in_some_locale(
                                   [&](const std::locale& own) { return value(own) == saved; });
  }

 private:
  const NamedTensors& tensors_;
  std::map<std::string, uint32_t> of_bytes_;
};

bool is_dense(const at::Tensor& tensor) {
  return tensor.defined() && tensor.layout() == at::kStrided && !tensor.is_nested() &&
         !tensor.is_quantized();
}

void add_packed(NamedTensors& to, const std::string& prefix, const NamedTensors& from) {
  for (const auto& [name, tensor] : from) {
    LAGSSM_CHECK(is_dense(tensor), prefix, name, " must be a dense tensor, got ",
                 tensor.toString());
    LAGSSM_CHECK(!tensor.is_meta(), prefix, name,
                 " has no data to save: it is on the meta device, or offloaded");
    // A copy, so that a view does not drag its whole storage into the file.
    to[prefix + name] = tensor.detach()
                            .to(tensor.options().device(at::kCPU), false, /*copy=*/true,
                                at::MemoryFormat::Contiguous)
                            .contiguous();
  }
}

NamedTensors under(const std::string& prefix, const NamedTensors& tensors) {
  NamedTensors found;
  for (const auto& [name, tensor] : tensors) {
    if (name.starts_with(prefix)) found[name.substr(prefix.size())] = tensor;
  }
  return found;
}

std::string listed(const std::set<std::string>& names) {
  return text("[", c10::Join(", ", std::vector(names.begin(), names.end())), "]");
}

}  // namespace

NamedTensors sealed(const Contents& contents) {
  NamedTensors tensors{{"format_version", at::scalar_tensor(kFormatVersion, at::kLong)}};
  add_packed(tensors, "model.", contents.model);
  add_packed(tensors, "extra.", contents.extras);
  tensors["checksum"] = at::scalar_tensor(Checksum(tensors).value(), at::kLong);
  return tensors;
}

Contents unsealed(const NamedTensors& tensors, const std::string& file) {
  const auto number = [&](const char* name) {
    LAGSSM_CHECK(tensors.contains(name) && tensors.at(name).dim() == 0, foreign_file(file));
    return tensors.at(name).item<int64_t>();
  };
  const int64_t version = number("format_version");
  LAGSSM_CHECK(version == kFormatVersion, file, " has format version ", version, ", expected ",
               kFormatVersion, "; upgrade lagssm");
  for (const auto& [name, tensor] : tensors) {
    LAGSSM_CHECK(
        is_dense(tensor) && tensor.is_cpu() && tensor.nbytes() <= tensor.storage().nbytes(),
        foreign_file(file));
  }
  LAGSSM_CHECK(Checksum(tensors).matches(number("checksum")), file,
               " is damaged: its checksum does not match its tensors");
  return {under("model.", tensors), under("extra.", tensors)};
}

std::string unwrapped(const std::string& name) {
  std::string plain;
  std::istringstream parts(name);
  for (std::string part; std::getline(parts, part, '.');) {
    if (part != "_orig_mod" && part != "module") plain += (plain.empty() ? "" : ".") + part;
  }
  return plain;
}

NamedTensors under_names(const NamedTensors& saved, const std::vector<std::string>& names,
                         const std::string& file) {
  NamedTensors matched;
  std::set<std::string> lacking;
  std::multimap<std::string, std::string> spare;  // by their names unwrapped
  const std::set<std::string> wanted(names.begin(), names.end());
  for (const auto& [name, tensor] : saved) {
    if (!wanted.contains(name)) spare.emplace(unwrapped(name), name);
  }
  for (const std::string& name : wanted) {
    if (saved.contains(name)) {
      matched[name] = saved.at(name);
    } else if (spare.count(unwrapped(name)) == 1) {
      matched[name] = saved.at(spare.extract(unwrapped(name)).mapped());
    } else {
      lacking.insert(name);
    }
  }
  std::set<std::string> unexpected;
  for (const auto& [plain, name] : spare) {
    if (plain != "n_averaged") unexpected.insert(name);  // AveragedModel's count is no weight
  }
  LAGSSM_CHECK(lacking.empty() && unexpected.empty(), file, " is for another model: it lacks ",
               listed(lacking), " and has unexpected ", listed(unexpected));
  return matched;
}

void check_saved_shape(const std::string& name, const at::Tensor& saved, at::IntArrayRef expected) {
  LAGSSM_CHECK(saved.sizes() == expected, "size mismatch for ", name, ": the checkpoint has shape ",
               saved.sizes(), ", expected ", expected);
}

bool starts_as_archive(std::string_view start) {
  constexpr std::string_view kZipMagic = "PK\3\4";
  constexpr size_t kNameOffset = 30;
  if (!kZipMagic.starts_with(start.substr(0, kZipMagic.size()))) return false;
  if (start.size() < kNameOffset) return true;
  const size_t length = static_cast<uint8_t>(start[26]) + 256 * static_cast<uint8_t>(start[27]);
  const std::string_view first_record = start.substr(kNameOffset, length);
  return first_record.size() < length || first_record.ends_with("/data.pkl");
}

std::string foreign_file(const std::string& file) {
  return file + " is not a lagssm checkpoint: it was not written by save_checkpoint";
}

uint32_t extend_crc(uint32_t crc, std::string_view bytes) {
  if (bytes.empty()) return crc;  // zlib starts afresh on a null pointer
  return crc32_z(crc, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

}  // namespace lagssm::detail
