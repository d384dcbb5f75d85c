package history

import (
	"context"
	"strings"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// Rewound returns the Seqs of the records that a rewind to a step drops, and those
// from the step on that it keeps. from is the Seq at which the step started.
//
// A retry records late what the workflow does early. Such records stay: a step that
// had first started before this one, the calls that its success led to, and the rest
// of a loop in which it is.
func Rewound(ctx context.Context, s store.Store, runID, path string, from int64) (drop []int64, keep map[int64]bool, _ error) {
	type later struct {
		seq   int64
		frame string
	}
	var rest []later
	keep = map[int64]bool{}
	frames, anchors := map[string]bool{}, map[uint64]bool{}
	for step, err := range Steps(ctx, s, store.StepsRequest{RunID: runID}) {
		if err != nil {
			return nil, nil, err
		}
		_, tag := DecodeTag(step.Fingerprint)
		frame, first := frameApart(step.Path, path), step.Seq
		if tag.Marks&Mended != 0 {
			if d, _ := record.OfStep(step); d.First != 0 {
				first = d.First
			}
		}
		scope, name, key := steppath.Split(step.Path)
		switch early := tag.Marks&Mended != 0 && first < from; {
		case step.Path == path:
		case early && frame != "":
			cut := strings.LastIndexByte(frame[:len(frame)-1], '/') + 1
			frames[frame], anchors[anchorOf(frame[:cut]+atName+frame[cut:len(frame)-1])|mendedBit] = true, true
		case early, tag.Marks&Detour != 0 && anchors[tag.After]:
			anchors[anchorOf(step.Path)|mendedBit], keep[step.Seq] = true, true
			anchors[anchorOf(step.Path)] = anchors[anchorOf(step.Path)] || !early
			if loop, ok := strings.CutPrefix(name, atName); ok {
				frames[scope+loop+key+"/"] = true
			}
		}
		if step.Seq >= from {
			rest = append(rest, later{step.Seq, frame})
		}
	}
	for _, r := range rest {
		if keep[r.seq] = keep[r.seq] || frames[r.frame]; !keep[r.seq] {
			drop = append(drop, r.seq)
			delete(keep, r.seq)
		}
	}
	return drop, keep, nil
}

// frameApart returns the scope of the outermost frame that holds one path and not another, or "".
func frameApart(path, other string) string {
	scope, _, _ := steppath.Split(path)
	inFrame := false
	for end := 0; end < len(scope); {
		start := end
		end += strings.IndexByte(scope[end:], '/') + 1
		if inFrame = !inFrame && strings.Contains(scope[start:end], "#"); inFrame && !strings.HasPrefix(other, scope[:end]) {
			return scope[:end]
		}
	}
	return ""
}
