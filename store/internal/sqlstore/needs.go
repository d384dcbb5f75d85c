package sqlstore

import (
	"context"

	"github.com/durable/durable/store"
)

func needsValue(id string) Value {
	if id == "" {
		return Value{}
	}
	return raw(key(id))
}

// Needs implements [store.Tracker].
func (s *Store) Needs(ctx context.Context, req store.NeedsRequest) ([]store.Need, error) {
	if s.config.ReadOnly {
		return nil, errOldFormat
	}
	var needs []store.Need
	err := s.read(ctx, func(tx Tx) error {
		needs = nil
		asked := make(map[string]bool, len(req.Needed))
		for _, id := range req.Needed {
			if asked[id] {
				continue
			}
			asked[id] = true
			tx.Query(`SELECT coalesce(long_id, id) FROM @runs WHERE num IN (SELECT run FROM @steps {by steps_needs} WHERE needs = $1)`,
				func(r Row) { needs = append(needs, store.Need{RunID: stringAt(r, 0), Needed: id}) }, raw(key(id)))
		}
		return tx.Flush()
	})
	return needs, err
}
