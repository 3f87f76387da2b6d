// Changes one record of a dump, a plan or a reply, and frames it anew. Changed bytes alone would
// never get past a checksum. So what a fuzzer saves is a file that the tools take as it is.
//
// A compressed dump is mostly expanded first, so that the change reaches one of the records inside
// its blocks. Now and then a block itself is changed, which tests their reader.

#include <cstring>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "common/format/block_packer.h"
#include "decoder/dump/dump_reader.h"

// NOLINTBEGIN(readability-identifier-naming): libFuzzer's names
extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t most);
extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most, unsigned seed);
// NOLINTEND(readability-identifier-naming)

namespace ptmon::testing {
namespace {

struct LooseRecord {
  format::RecordType type;
  std::string head;
  std::string body;
};

void mutate_bytes(std::string& bytes, std::mt19937& random) {
  // A window keeps the fields behind it in their places.
  if (bytes.size() >= 8 && random() % 8 != 0) {
    auto* field = reinterpret_cast<uint8_t*>(&bytes[random() % (bytes.size() / 8) * 8]);
    if (random() % 8 == 0) {
      std::memset(field, random() % 2 == 0 ? 0 : 0xff, 8);
    } else {
      LLVMFuzzerMutate(field, 8, 8);
    }
    return;
  }
  const size_t size = bytes.size();
  bytes.resize(size + 16);
  bytes.resize(LLVMFuzzerMutate(reinterpret_cast<uint8_t*>(bytes.data()), size, bytes.size()));
}

// By type first, or the thousand hits of a dump would crowd out its one Process.
size_t choose_record(const std::vector<LooseRecord>& records, std::mt19937& random) {
  std::map<format::RecordType, std::vector<size_t>> by_type;
  for (size_t i = 0; i < records.size(); ++i) by_type[records[i].type].push_back(i);
  const auto& alike =
      std::next(by_type.begin(), static_cast<long>(random() % by_type.size()))->second;
  return alike[random() % alike.size()];
}

void mutate_records(std::vector<LooseRecord>& records, std::mt19937& random) {
  constexpr unsigned kTypes = 48;  // some of them unknown
  const auto chosen = records.begin() + static_cast<long>(choose_record(records, random));
  const auto elsewhere = records.begin() + static_cast<long>(random() % records.size());
  switch (random() % 12) {
    case 0: records.erase(chosen); break;
    case 1: records.insert(elsewhere, LooseRecord(*chosen)); break;
    case 2: std::iter_swap(chosen, elsewhere); break;
    case 3: chosen->type = static_cast<format::RecordType>(2 + random() % kTypes); break;
    default:
      mutate_bytes(chosen->body.empty() || random() % 2 == 0 ? chosen->head : chosen->body, random);
  }
}

template <typename Reader>
std::vector<LooseRecord> records_of(Reader reader) {
  std::vector<LooseRecord> records;
  while (const auto record = reader.next()) {
    const auto* head = reinterpret_cast<const char*>(record->head_bytes.data());
    records.push_back(
        {record->type, {head, record->head_bytes.size()}, std::string(record->text())});
  }
  return records;
}

// Empty if the input has no records.
std::string with_one_change(format::Bytes input, std::mt19937& random) {
  format::Magic magic{};
  if (input.size() < sizeof magic) return {};
  std::memcpy(magic.data(), input.data(), sizeof magic);
  const format::RecordReader outer(magic, input);
  const bool has_blocks = outer.version() >= format::kBlockVersion;
  const bool expands = has_blocks && random() % 8 != 0;
  std::vector<LooseRecord> records =
      expands ? records_of(decoder::DumpReader(magic, input)) : records_of(outer);
  if (records.empty()) return {};
  mutate_records(records, random);
  std::string file;
  static const auto packer = std::make_unique<format::BlockPacker>();
  format::RecordWriter writer(magic, file, expands ? packer.get() : nullptr);
  for (const LooseRecord& record : records)
    writer.write_raw(record.type, format::bytes_of(record.head), format::bytes_of(record.body));
  writer.finish();
  if (has_blocks) file[sizeof magic] = format::kBlockVersion;
  return file;
}

}  // namespace
}  // namespace ptmon::testing

size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most, unsigned seed) {
  std::mt19937 random(seed);
  const bool breaks_framing = random() % 32 == 0;
  const std::string file = breaks_framing ? ""
                                          : ptmon::testing::with_one_change(
                                                std::as_bytes(std::span(data, size)), random);
  if (file.empty() || file.size() > most) return LLVMFuzzerMutate(data, size, most);
  return file.copy(reinterpret_cast<char*>(data), most);
}
