package admin

import (
	"net/http"

	"github.com/durable/durable"
)

func newServer(*durable.Engine, config) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "admin: no pages are served yet", http.StatusNotImplemented)
	})
}
