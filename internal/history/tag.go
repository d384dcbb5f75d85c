package history

import (
	"encoding/binary"
	"hash/fnv"
)

// Tag is what the engine decided about a call. It is stored in the record's
// Fingerprint, which a replay reads for every step, so it is part of the format:
//
//	nothing, or 16 bytes    no tag; the bytes are the input's fingerprint
//	25 bytes                the fingerprint or zeros, After (big-endian), and Marks
type Tag struct {
	// After is the anchor of what preceded the call on its branch. It is zero if no
	// failure came before, since the calls up to there always come in one order.
	After uint64
	Marks Marks
}

// Marks are facts about a call.
type Marks uint8

// The marks.
const (
	// Mended is on a call that had failed, or was cut off, and got another go.
	Mended Marks = 1 << iota
	// Detour is on a call that was first made after a mended call on its branch.
	Detour
	// Loose is on a call from a goroutine that the workflow started itself.
	Loose
	// Once is on an AtMostOnce call.
	Once
)

const tagSize = 25

// Encode returns a record's Fingerprint. sum is nil if the path holds it, or there is no input.
func (t Tag) Encode(sum []byte) []byte {
	if t == (Tag{}) {
		return sum
	}
	data := make([]byte, 16, tagSize)
	copy(data, sum)
	return append(binary.BigEndian.AppendUint64(data, t.After), byte(t.Marks))
}

// DecodeTag reads a record's Fingerprint.
func DecodeTag(data []byte) (sum [16]byte, t Tag) {
	copy(sum[:], data)
	if len(data) >= tagSize {
		t = Tag{binary.BigEndian.Uint64(data[16:]), Marks(data[24])}
	}
	return sum, t
}

// anchorOf returns what stands for a call in the tag of the next: the 64-bit FNV-1a
// hash of its path, with the lowest bits 01. They are 11 once the call is mended,
// because what follows a success need not be what followed the failure.
func anchorOf(path string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(path)) // A hash takes whatever it is given.
	return h.Sum64()&^mendedBit | 1
}

const mendedBit = 2
