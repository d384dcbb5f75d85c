package storetest

import (
	"fmt"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var listCases = []testCase{
	{"RunsFilters", runsFilters},
	{"RunsPaging", runsPaging},
	{"RunsPagingWithEqualTimes", runsPagingWithEqualTimes},
}

func runsFilters(s *subject) {
	require.Empty(s, s.list(store.RunsRequest{}))
	s.create("m1", of("mail"), on("q"), finished(store.Completed, now))
	second := s.create("z2", of("Mail"), on("Q"), parent("m1"), finished(store.Failed, now.Add(time.Second)))
	s.own("m3", of("mail"), parent("m1"))
	fourth := s.create("a4", of(oddText), on(oddText))
	s.create("m5", of("mail"), on("q"), parent("m3"))

	many := []string{"m1", "m5", "m1"}
	for i := len(many); i < 500; i++ {
		many = append(many, fmt.Sprint("missing", i))
	}
	for _, c := range []struct {
		req  store.RunsRequest
		want []string
	}{
		{store.RunsRequest{}, []string{"m5", "a4", "m3", "z2", "m1"}},
		{store.RunsRequest{IDs: []string{}, Statuses: []store.Status{}, Limit: 2}, []string{"m5", "a4"}},
		{store.RunsRequest{IDs: []string{"missing"}}, nil},
		{store.RunsRequest{IDs: many}, []string{"m5", "m1"}},
		{store.RunsRequest{IDs: []string{"m1", "a4", "z2"}, Limit: 2}, []string{"a4", "z2"}},
		{store.RunsRequest{IDs: []string{"m1"}, Workflow: "Mail"}, nil},
		{store.RunsRequest{IDs: []string{"m1"}, Statuses: []store.Status{store.Failed}}, nil},
		{store.RunsRequest{IDs: []string{"m1", "m5"}, After: fourth.Cursor}, []string{"m1"}},
		{store.RunsRequest{IDs: []string{"m5"}, After: fourth.Cursor}, nil},
		{store.RunsRequest{IDPrefix: "m"}, []string{"m5", "m3", "m1"}},
		{store.RunsRequest{IDPrefix: "M"}, nil},
		{store.RunsRequest{Workflow: "mail", Limit: 2}, []string{"m5", "m3"}},
		{store.RunsRequest{Workflow: oddText, Queue: oddText}, []string{"a4"}},
		{store.RunsRequest{Queue: "q"}, []string{"m5", "m1"}},
		{store.RunsRequest{Parent: "m1"}, []string{"m3", "z2"}},
		{store.RunsRequest{Statuses: []store.Status{store.Completed}, Limit: 1}, []string{"m1"}},
		{store.RunsRequest{Statuses: []store.Status{store.Failed, store.Running}}, []string{"m3", "z2"}},
		{store.RunsRequest{Statuses: []store.Status{store.Interrupted}}, nil},
		{store.RunsRequest{CreatedFrom: fourth.Created}, []string{"m5", "a4"}},
		{store.RunsRequest{CreatedBefore: second.Created}, []string{"m1"}},
		{store.RunsRequest{CreatedFrom: second.Created, CreatedBefore: fourth.Created}, []string{"m3", "z2"}},
		{store.RunsRequest{FinishedBefore: now}, nil},
		{store.RunsRequest{FinishedBefore: now.Add(time.Second)}, []string{"m1"}},
		{store.RunsRequest{FinishedBefore: now.Add(time.Hour)}, []string{"z2", "m1"}},
		{store.RunsRequest{Workflow: "mail", Queue: "q", Statuses: []store.Status{store.Pending}}, []string{"m5"}},
	} {
		require.Equal(s, c.want, ids(s.list(c.req)), "%.300s", fmt.Sprintf("%+v", c.req))
	}
}

// walk lists runs a page at a time.
func (s *subject) walk(req store.RunsRequest) []string {
	s.Helper()
	var all []string
	for {
		page := s.list(req)
		require.LessOrEqual(s, len(page), req.Limit)
		all = append(all, ids(page)...)
		require.Less(s, len(all), 1000, "the listing does not end")
		if len(page) < req.Limit {
			return all
		}
		req.After = page[len(page)-1].Cursor
	}
}

func runsPaging(s *subject) {
	var all, rare []string
	for i := range 13 {
		id := fmt.Sprint("run", i*7%13)
		all = slices.Insert(all, 0, id)
		if i%4 == 0 {
			rare = slices.Insert(rare, 0, id)
			s.create(id, of("rare"))
		} else {
			s.create(id)
		}
	}
	s.leave(s.claim(all[5]), store.Completed) // Use does not move a run.
	require.Equal(s, all, s.walk(store.RunsRequest{Limit: 4}))
	require.Equal(s, rare, s.walk(store.RunsRequest{Limit: 2, Workflow: "rare"}))

	cursor := s.get(all[2]).Cursor
	s.discard(all[2])
	s.create(all[2])
	s.create("newer")
	require.Equal(s, all[3:], s.peer().walk(store.RunsRequest{Limit: 5, After: cursor}), "after a deleted run")

	_, err := s.Runs(s.ctx, store.RunsRequest{Limit: 1, After: "?? not a cursor ??"})
	require.ErrorIs(s, err, store.ErrInvalid, "a malformed cursor")
}

func runsPagingWithEqualTimes(s *subject) {
	for i := range 7 {
		s.create(fmt.Sprint("run", i*3%7), func(r *store.CreateRequest) { r.Spec.Created = start })
	}
	all := ids(s.list(store.RunsRequest{}))
	require.Len(s, all, 7)
	require.Equal(s, all, s.walk(store.RunsRequest{Limit: 2}))
}
