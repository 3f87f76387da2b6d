#include "common/model/renumber.h"

#include "common/model/for_each_id.h"

namespace ptmon {

void renumber(AnalyzedRun& run, const Catalog::Numbers& numbers) {
  static_assert(field_count<AnalyzedRun>() == 2, "new fields belong in Timeline or in Inference");
  for_each_id(static_cast<Timeline&>(run), numbers);
  for_each_id(run.inference, numbers);
}

}  // namespace ptmon
