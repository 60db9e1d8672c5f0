#include "wav.h"

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <stdexcept>

namespace lagssm::run {
namespace {

constexpr uint16_t kIntegers = 1;
constexpr uint16_t kFloats = 3;
constexpr uint16_t kExtensible = 0xFFFE;  // the real format is further on
constexpr uint32_t kNoSize = 0xFFFFFFFF;

template <typename T>
T number_at(const char* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof(value));
  return value;
}

template <typename T>
std::string bytes_of(uint64_t value) {
  const auto narrow = static_cast<T>(value);
  return {reinterpret_cast<const char*>(&narrow), sizeof(narrow)};
}

}  // namespace

WavReader::WavReader(const std::filesystem::path& path)
    : path_(path), file_(path, std::ios::binary) {
  if (!file_) fail(std::strerror(errno));
  const std::string start = take(12);
  const bool is_long = start.starts_with("RF64") || start.starts_with("BW64");
  if ((!start.starts_with("RIFF") && !is_long) || !start.ends_with("WAVE"))
    fail("it is not a little-endian WAV file");
  uint64_t long_size = kNoSize;
  for (;;) {
    const std::string header = take(8);
    const uint64_t size = number_at<uint32_t>(&header[4]);
    if (header.starts_with("data")) {
      bytes_left_ = size == kNoSize ? long_size : size;
      break;
    }
    const std::string chunk = take(std::min<uint64_t>(size, 64));
    if (header.starts_with("fmt ")) read_format(chunk);
    if (header.starts_with("ds64") && chunk.size() >= 16)
      long_size = number_at<uint64_t>(&chunk[8]);
    file_.ignore(static_cast<std::streamsize>(size + size % 2 - chunk.size()));
  }
  if (channels_ == 0) fail("it has no format before its samples");
  // A size of 0 is true if the size of the whole file has been filled in.
  const uint32_t whole = number_at<uint32_t>(&start[4]);
  has_length_ =
      bytes_left_ != kNoSize && (bytes_left_ != 0 || (whole != kNoSize && whole > file_.tellg()));
  if (!has_length_) bytes_left_ = UINT64_MAX;
}

void WavReader::fail(const std::string& cause) const {
  throw std::runtime_error("cannot read " + path_.string() + ": " + cause);
}

std::string WavReader::take(size_t bytes) {
  std::string taken(bytes, 0);
  if (!file_.read(taken.data(), static_cast<std::streamsize>(bytes)))
    fail("it is not a WAV file, or ends before its samples");
  return taken;
}

void WavReader::read_format(const std::string& chunk) {
  if (chunk.size() < 16) fail("its format is damaged");
  auto format = number_at<uint16_t>(chunk.data());
  if (format == kExtensible && chunk.size() >= 26) format = number_at<uint16_t>(&chunk[24]);
  channels_ = number_at<uint16_t>(&chunk[2]);
  rate_ = number_at<uint32_t>(&chunk[4]);
  const int64_t frame_bytes = number_at<uint16_t>(&chunk[12]);
  const int64_t bits = number_at<uint16_t>(&chunk[14]);
  is_float_ = format == kFloats;
  sample_bytes_ = (bits + 7) / 8;
  if (!(is_float_ ? bits == 32 || bits == 64 : format == kIntegers && bits > 0 && bits <= 32)) {
    fail("it has format " + std::to_string(format) + " with " + std::to_string(bits) +
         " bits, expected plain integers or floats");
  }
  if (channels_ == 0 || rate_ == 0 || frame_bytes != channels_ * sample_bytes_)
    fail("its format is damaged");
}

float WavReader::sample_at(const char* bytes) const {
  if (is_float_)
    return sample_bytes_ == 4 ? number_at<float>(bytes)
                              : static_cast<float>(number_at<double>(bytes));
  if (sample_bytes_ == 1) return static_cast<float>(number_at<uint8_t>(bytes) - 128) / 128;
  char widened[4] = {};
  std::copy_n(bytes, sample_bytes_, widened + 4 - sample_bytes_);
  return static_cast<float>(number_at<int32_t>(widened)) * 0x1p-31F;
}

// Only chunks, tags and padding may follow the samples.
void WavReader::check_end() {
  const std::string rest(std::istreambuf_iterator<char>(file_), {});
  const size_t start = rest.starts_with('\0') ? 1 : 0;
  if (rest.size() < start + 8 || rest.find_first_not_of('\0') == std::string::npos) return;
  const std::string name = rest.substr(start, 4);
  const bool is_chunk =
      std::ranges::all_of(name, [](char each) { return each >= ' ' && each <= '~'; }) &&
      number_at<uint32_t>(&rest[start + 4]) <= rest.size();
  if (is_chunk || name.starts_with("ID3") || name.starts_with("TAG") ||
      rest.find("APETAGEX") != std::string::npos)
    return;
  fail("more sound follows than its header says, as when a recorder is stopped. Save it again");
}

int64_t WavReader::read(float* samples, int64_t frames) {
  const int64_t frame_bytes = channels_ * sample_bytes_;
  buffer_.resize(std::min<uint64_t>(frames * frame_bytes, bytes_left_));
  file_.read(buffer_.data(), std::ssize(buffer_));
  if (file_.bad()) fail(std::strerror(errno));
  if (has_length_ && file_.gcount() < std::ssize(buffer_))
    fail("it is cut short, with fewer samples than its header says");
  bytes_left_ -= file_.gcount();
  const int64_t count = file_.gcount() / frame_bytes;
  if (has_length_ && count == 0) check_end();
  for (int64_t i = 0; i < count * channels_; ++i)
    samples[i] = sample_at(&buffer_[i * sample_bytes_]);
  return count;
}

WavWriter::WavWriter(const std::filesystem::path& path, int64_t channels, uint32_t rate)
    : path_(path), channels_(channels), rate_(rate) {
  if (channels_ * sizeof(float) > UINT16_MAX)
    throw std::runtime_error("a WAV file cannot hold " + std::to_string(channels) + " channels");
  file_.open(path, std::ios::binary);
  write_header();
}

void WavWriter::write(const float* samples, int64_t frames) {
  file_.write(reinterpret_cast<const char*>(samples),
              static_cast<std::streamsize>(frames * channels_ * sizeof(float)));
  frames_ += frames;
  check();
}

void WavWriter::finish() {
  file_.seekp(0);
  write_header();
  file_.close();
  check();
}

// A chunk of padding keeps the place of the sizes that RF64 adds.
void WavWriter::write_header() {
  constexpr uint64_t kAfterSize = 86;  // the bytes of the header that follow the file's size
  const auto u16 = bytes_of<uint16_t>;
  const auto u32 = bytes_of<uint32_t>;
  const auto u64 = bytes_of<uint64_t>;
  const uint64_t frame_bytes = channels_ * sizeof(float);
  const uint64_t data = frames_ * frame_bytes;
  const bool is_long = data + kAfterSize >= kNoSize;
  const auto size = [&](uint64_t value) { return u32(is_long ? kNoSize : value); };
  file_ << (is_long ? "RF64" : "RIFF") << size(data + kAfterSize) << "WAVE";
  file_ << (is_long ? "ds64" : "JUNK") << u32(28) << u64(data + kAfterSize) << u64(data)
        << u64(frames_) << u32(0);
  file_ << "fmt " << u32(18) << u16(kFloats) << u16(channels_) << u32(rate_)
        << u32(rate_ * frame_bytes) << u16(frame_bytes) << u16(32) << u16(0);
  file_ << "fact" << u32(4) << size(frames_) << "data" << size(data);
  check();
}

void WavWriter::check() const {
  if (!file_)
    throw std::runtime_error("cannot write " + path_.string() + ": " + std::strerror(errno));
}

}  // namespace lagssm::run
