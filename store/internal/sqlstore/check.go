package sqlstore

import (
	"context"
	"fmt"
)

// invariants are queries for the rows that break a rule, each with what to say
// about their number.
var invariants = [...]struct{ fault, query string }{
	{"%d steps belong to no run", `@steps s WHERE NOT EXISTS (SELECT 1 FROM @runs WHERE num = s.run)`},
	{"%d large values belong to no run", `@large l WHERE NOT EXISTS (SELECT 1 FROM @runs WHERE num = l.run AND last_large >= l.seq)`},
	{"%d steps have lost their output", `@steps s WHERE output IS NULL AND NOT EXISTS (SELECT 1 FROM @large l WHERE l.run = s.run AND l.seq = s.seq)`},
	{"%d large values belong to no step", `@large l WHERE seq > 0 AND NOT EXISTS (SELECT 1 FROM @steps s WHERE l.run = s.run AND l.seq = s.seq AND output IS NULL)`},
	{"%d runs have lost their input or output", `@runs r
WHERE input IS NULL AND NOT EXISTS (SELECT 1 FROM @large WHERE run = r.num AND seq = -1)
  OR output IS NULL AND NOT EXISTS (SELECT 1 FROM @large WHERE run = r.num AND seq = 0)`},
	{"%d runs have an unknown status", `@runs WHERE status NOT IN ` + finishedStatuses + ` AND status NOT IN ` + unfinishedStatuses},
	{"%d runs are hidden from workers, or offered to them wrongly", `@runs
WHERE (phase > 0) <> (owner IS NULL AND due IS NOT NULL AND status IN ('pending', 'waiting', 'interrupted'))`},
	{"%d waits for another run name a run that is missing", `@awaits a WHERE NOT EXISTS (SELECT 1 FROM @runs WHERE num = a.run)
  OR NOT EXISTS (SELECT 1 FROM @runs r WHERE r.num = a.awaited AND r.awaited = 1)`},
}

// Check describes the ways in which the tables contradict each other.
func Check(ctx context.Context, s *Store) ([]string, error) {
	var faults []string
	err := s.read(ctx, func(tx Tx) error {
		faults = nil
		for _, rule := range invariants {
			tx.Query(`SELECT count(*) FROM `+s.forFormat(rule.query), func(r Row) {
				if n := r.Int(0); n > 0 {
					faults = append(faults, fmt.Sprintf(rule.fault, n))
				}
			})
		}
		return tx.Flush()
	})
	return faults, err
}
