// Opening a stream puts it into the table first, and gives it a codec afterwards. A writer finds
// the stream before it is complete.
// kind: race
#include <pthread.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { SLOTS = 128, FRAMES_PER_STREAM = 20 };

struct stream {
  unsigned frames;
  unsigned char key[64];
  const struct codec* codec;
};

struct codec {
  unsigned (*encode)(const struct stream*, const char*, size_t);
};

static struct slot {
  pthread_mutex_t lock;
  struct stream* stream;
} slots[SLOTS];

static unsigned long refused;

static unsigned encode_plain(const struct stream* stream, const char* data, size_t size) {
  return checksum(data, size) + stream->frames;
}

static unsigned encode_keyed(const struct stream* stream, const char* data, size_t size) {
  return checksum(data, size) ^ checksum(stream->key, sizeof stream->key);
}

static const struct codec codecs[] = {{encode_plain}, {encode_keyed}};

static struct stream* register_stream(struct slot* slot) {
  struct stream* stream = NULL;
  pthread_mutex_lock(&slot->lock);
  if (!slot->stream) slot->stream = stream = calloc(1, sizeof *stream);  // @b
  pthread_mutex_unlock(&slot->lock);
  return stream;
}

static void negotiate(struct stream* stream, const struct request* request) {
  for (size_t i = 0; i < sizeof stream->key; i++) {
    stream->key[i] = (unsigned char)request->body[i % request->length];
  }
  stream->codec = &codecs[request->value % 2];  // @b
}

static void on_open(const struct request* request) {
  struct stream* stream = register_stream(&slots[request->key % SLOTS]);  // @b
  if (stream) negotiate(stream, request);                                 // @b
  reply_number(request, stream != NULL);
}

static void on_write(const struct request* request) {
  struct slot* slot = &slots[request->key % SLOTS];
  unsigned frame = 0;
  pthread_mutex_lock(&slot->lock);
  struct stream* stream = slot->stream;  // @a
  if (!stream) {
    refused++;
  } else {
    frame = stream->codec->encode(stream, request->body, request->length);  // @a
    if (++stream->frames == FRAMES_PER_STREAM) {
      free(stream);
      slot->stream = NULL;
    }
  }
  pthread_mutex_unlock(&slot->lock);
  reply_number(request, frame ? frame : refused);
}

int main(void) {
  for (int i = 0; i < SLOTS; i++) {
    pthread_mutex_init(&slots[i].lock, NULL);
    register_stream(&slots[i])->codec = &codecs[0];
  }
  return serve(on_write, on_open, 100);
}
