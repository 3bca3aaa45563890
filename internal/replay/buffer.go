package replay

import (
	"sync"
	"sync/atomic"
)

const (
	chunkSize = 16 << 10

	// budget bounds what all bodies in the process keep.
	budget = 256 << 20
)

type chunk [chunkSize]byte

var (
	chunks = sync.Pool{New: func() any { return new(chunk) }}
	inUse  atomic.Int64 // bytes
)

// buffer holds the bytes of a stream from start to end, in pooled chunks.
type buffer struct {
	chunks     []*chunk
	start, end int64
}

// affords reports whether n more bytes are within the budget.
func (b *buffer) affords(n int) bool {
	room := int64(len(b.chunks))*chunkSize - (b.end - b.start)
	return int64(n) <= room || inUse.Load()+int64(n) <= budget
}

func (b *buffer) append(p []byte) {
	for len(p) > 0 {
		at := b.end - b.start
		if at == int64(len(b.chunks))*chunkSize {
			b.chunks = append(b.chunks, chunks.Get().(*chunk))
			inUse.Add(chunkSize)
		}
		n := copy(b.chunks[at/chunkSize][at%chunkSize:], p)
		p, b.end = p[n:], b.end+int64(n)
	}
}

func (b *buffer) readAt(p []byte, offset int64) int {
	at := offset - b.start
	return copy(p[:min(int64(len(p)), b.end-offset)], b.chunks[at/chunkSize][at%chunkSize:])
}

// free empties the buffer, which goes on at offset.
func (b *buffer) free(offset int64) {
	for _, c := range b.chunks {
		chunks.Put(c)
		inUse.Add(-chunkSize)
	}
	*b = buffer{start: offset, end: offset}
}
