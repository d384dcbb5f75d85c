package main

import (
	"testing"

	"github.com/durable/durable"
)

func TestReport(t *testing.T) {
	engine, err := durable.Open(":memory:")
	if err != nil {
		t.Fatal(err)
	}
	defer engine.Close()

	got, err := report.Run(t.Context(), engine, Request{Pages: 2})
	if want := (Report{Pages: 2, Words: 203}); err != nil || got != want {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}
