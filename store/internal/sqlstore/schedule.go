package sqlstore

import (
	"context"

	"github.com/durable/durable/store"
)

// Schedules implements [store.Scheduler].
func (s *Store) Schedules(ctx context.Context, req store.SchedulesRequest) ([]store.Schedule, error) {
	var schedules []store.Schedule
	scan := func(r Row) {
		schedules = append(schedules, store.Schedule{Name: stringAt(r, 0), Version: r.Int(1), Detail: bytesAt(r, 2)})
	}
	err := s.read(ctx, func(tx Tx) error {
		const query = `SELECT name, version, detail FROM @schedules `
		if schedules = nil; req.Name == "" {
			tx.Query(query+`ORDER BY name`, scan)
		} else {
			tx.Query(query+`WHERE name = $1`, scan, Text(req.Name))
		}
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return schedules, nil
}

// SetSchedule implements [store.Scheduler].
func (s *Store) SetSchedule(ctx context.Context, req store.SetScheduleRequest) (bool, error) {
	name := Text(req.Schedule.Name)
	var current bool
	err := s.writeApart(ctx, &op{late: true, apply: func(b *batch) error {
		var version int64
		b.tx.Exclude("schedule " + req.Schedule.Name)
		b.tx.Query(`SELECT version FROM @schedules WHERE name = $1`, func(r Row) { version = r.Int(0) }, name)
		if current = b.flush() && version == req.Schedule.Version; !current {
			return nil
		}
		if len(req.Schedule.Detail) == 0 {
			b.tx.Exec(`DELETE FROM @schedules WHERE name = $1`, name)
		} else {
			b.tx.Exec(`INSERT INTO @schedules (name, version, detail) VALUES ($1, $2, $3)
ON CONFLICT (name) DO UPDATE SET version = excluded.version, detail = excluded.detail`,
				name, Int(version+1), jsonText(req.Schedule.Detail))
		}
		var runs op
		for _, run := range req.Runs {
			run.Own = false
			runs.create = append(runs.create, &creation{req: &run})
		}
		b.prepare([]*op{&runs})
		return nil
	}})
	return current && err == nil, err
}
