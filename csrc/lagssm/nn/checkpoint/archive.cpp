#include "lagssm/nn/checkpoint/archive.h"

#include <caffe2/serialize/inline_container.h>

#include <bit>
#include <fstream>

#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/nn/checkpoint/pickle.h"
#include "lagssm/ops/checks.h"
#include "lagssm/stored/checkpoints.h"

namespace lagssm::detail {
namespace {

constexpr size_t kLongestFirstHeader = 512;
constexpr size_t kZipDescriptor = 24;

std::string first_bytes(const std::filesystem::path& path, size_t count) {
  std::ifstream file(path, std::ios::binary);
  LAGSSM_CHECK(file && std::filesystem::is_regular_file(path), "cannot open checkpoint ", path);
  std::string bytes(count, '\0');
  bytes.resize(file.read(bytes.data(), std::ssize(bytes)).gcount());
  return bytes;
}

NamedTensors read_records(const std::filesystem::path& path) {
  caffe2::serialize::PyTorchStreamReader reader(path.string());
  const auto [data, size] = reader.getRecord("data.pkl");
  const std::string_view pickle(static_cast<const char*>(data.get()), size);
  // Our checksum leaves out the dtypes, and torch's reader skips the archive's own CRCs. Nor does
  // it say whether the pickle's is kept before or after it, so we look in both places.
  const auto crc = std::bit_cast<std::array<char, 4>>(extend_crc(0, pickle));
  const std::string around =
      first_bytes(path, reader.getRecordOffset("data.pkl") + size + kZipDescriptor);
  TORCH_CHECK(!std::ranges::search(around, crc).empty());

  auto names = stored::records_by_number(reader.getAllRecords());
  return from_pickle(pickle, [&](const std::string& key) {
    auto [bytes, count] = reader.getRecord(names.contains(key) ? names[key] : "data/" + key);
    return at::Storage(at::Storage::use_byte_size_t(), count, std::move(bytes));
  });
}

}  // namespace

void write_archive(const NamedTensors& tensors, const std::filesystem::path& path) {
  std::ofstream file(path, std::ios::binary);
  // The writer must not see a failure: it would throw again from its destructor.
  caffe2::serialize::PyTorchStreamWriter writer([&](const void* data, size_t size) {
    if (data != nullptr) file.write(static_cast<const char*>(data), static_cast<int64_t>(size));
    return size;
  });
  const std::string pickle = to_pickle(tensors);
  writer.writeRecord("data.pkl", pickle.data(), pickle.size());
  for (int64_t key = 0; const auto& [name, tensor] : tensors) {
    writer.writeRecord(text("data/", key++), tensor.const_data_ptr(), tensor.nbytes());
  }
  writer.writeEndOfFile();
  file.close();
  if (!file) throw std::system_error(errno, std::generic_category());
}

NamedTensors read_archive(const std::filesystem::path& path) {
  const std::string start = first_bytes(path, kLongestFirstHeader);
  try {
    if (starts_as_archive(start)) return read_records(path);
  } catch (const ForeignPickle&) {  // NOLINT(bugprone-empty-catch): whole, so not damaged
  } catch (const c10::OutOfMemoryError&) {
    throw;
  } catch (const c10::Error&) {
    LAGSSM_CHECK(false, path.string(), " is damaged");
  }
  LAGSSM_CHECK(false, foreign_file(path.string()));
}

}  // namespace lagssm::detail
