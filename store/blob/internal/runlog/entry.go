package runlog

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"
)

// An entry's object is a preamble, the header, the changes and the values. The
// preamble has the length and the checksum of the two JSON parts, so that a
// reader can stop after either.
const (
	preambleFormat = "durable%1d %08x %08x %08x %08x\n"
	// format is in every entry, so that a process of an older one, which checked the
	// store's mark only when it opened it, cannot go on with a newer run.
	format       = 2
	preambleSize = 45

	// How much to ask for at first, when reading a header and when reading changes.
	headerGuess  = 16 << 10
	changesGuess = 256 << 10
	// maxGap is how many unwanted bytes cost less than a second request.
	maxGap = 64 << 10
)

// errDamaged is an object that is not as it was written.
var errDamaged = errors.New("the object is damaged")

// entry is one slot of a log, with its values anchored.
type entry struct {
	slot int64
	header
	changes []change
	// data is the whole object for a writer, and its start for a reader.
	data []byte
}

// valueArea collects the values of an entry.
type valueArea struct {
	parts [][]byte
	size  int64
}

func (a *valueArea) add(b []byte) value {
	if len(b) == 0 {
		return value{}
	}
	v := value{Offset: a.size, Size: int64(len(b)), Sum: checksum(b)}
	a.parts, a.size = append(a.parts, b), a.size+v.Size
	return v
}

func (a *valueArea) inlineOrAdd(b []byte) value {
	if len(b) <= maxInline {
		return value{Inline: bytes.Clone(b)}
	}
	return a.add(b)
}

// newEntry encodes an entry. It takes over h.Run, and keeps nothing else.
func newEntry(slot int64, h header, changes []change, values *valueArea) (*entry, error) {
	h.Nonce = rand.Text()
	head, err1 := json.Marshal(h)
	body, err2 := json.Marshal(changes)
	if err := errors.Join(err1, err2); err != nil {
		return nil, fmt.Errorf("blob: encoding a commit: %w", err)
	}
	preamble := fmt.Appendf(nil, preambleFormat, format, len(head), checksum(head), len(body), checksum(body))
	if h.Run != nil {
		h.Run.anchor(slot, int64(preambleSize+len(head)+len(body)))
	}
	return &entry{slot: slot, header: h, data: slices.Concat(append([][]byte{preamble, head, body}, values.parts...)...)}, nil
}

// readEntry reads a slot that is not a fence.
func (s *Store) readEntry(ctx context.Context, log logID, slot int64, withChanges bool) (*entry, error) {
	key, guess := log.key(slot), int64(headerGuess)
	if withChanges {
		guess = changesGuess
	}
	data, err := s.objects.read(ctx, key, 0, guess)
	if err != nil {
		return nil, err
	}
	var version, headSize, headSum, bodySize, bodySum uint32
	_, err = fmt.Sscanf(string(data[:min(len(data), preambleSize)]), preambleFormat, &version, &headSize, &headSum, &bodySize, &bodySum)
	if err != nil {
		return nil, describe("reading", key, errDamaged)
	}
	if version > format {
		return nil, describe("reading", key, fmt.Errorf("it has format %d, which this release cannot read; upgrade", version))
	}
	headEnd := preambleSize + int64(headSize)
	base, need := headEnd+int64(bodySize), headEnd
	if withChanges {
		need = base
	}
	if have := int64(len(data)); have < need && have == guess {
		rest, err := s.objects.read(ctx, key, have, need-have)
		if err != nil {
			return nil, err
		}
		data = append(data, rest...)
	}

	e := &entry{slot: slot, data: data}
	if int64(len(data)) < need || !decode(data[preambleSize:headEnd], headSum, &e.header) ||
		withChanges && !decode(data[headEnd:base], bodySum, &e.changes) {
		return nil, describe("reading", key, errDamaged)
	}
	if e.Run != nil {
		e.Run.anchor(slot, base)
	}
	for _, c := range e.changes {
		for i := range c.Steps {
			c.Steps[i].Output.anchor(slot, base)
		}
	}
	return e, nil
}

func decode(b []byte, sum uint32, into any) bool {
	return checksum(b) == sum && json.Unmarshal(b, into) == nil
}

// from copies a value out of a part of its object that starts at offset. It
// reports whether the value was there, and sound.
func (v *value) from(part []byte, offset int64) ([]byte, bool) {
	start := v.Offset - offset
	if start+v.Size > int64(len(part)) || checksum(part[start:start+v.Size]) != v.Sum {
		return nil, false
	}
	return bytes.Clone(part[start : start+v.Size]), true
}

// wanted is a value, and where its copy should go.
type wanted struct {
	value
	into *[]byte
}

// fetch loads values in parallel, with one request for those that lie together.
func (s *Store) fetch(ctx context.Context, log logID, wants []wanted) error {
	var far []wanted
	for _, w := range wants {
		if w.Inline != nil || w.Size == 0 {
			*w.into = bytes.Clone(w.Inline)
		} else {
			far = append(far, w)
		}
	}
	slices.SortFunc(far, func(a, b wanted) int { return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Offset, b.Offset)) })

	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for len(far) > 0 {
		first := far[0]
		n, end := 1, first.Offset+first.Size
		for ; n < len(far) && far[n].Slot == first.Slot && far[n].Offset-end <= maxGap; n++ {
			end = far[n].Offset + far[n].Size
		}
		near := far[:n]
		far = far[n:]
		g.Go(func() error {
			part, err := s.objects.read(ctx, log.key(first.Slot), first.Offset, end-first.Offset)
			if err != nil {
				return err
			}
			for _, w := range near {
				var ok bool
				if *w.into, ok = w.from(part, first.Offset); !ok {
					return describe("reading", log.key(w.Slot), errDamaged)
				}
			}
			return nil
		})
	}
	return g.Wait()
}
