package main

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode"
)

// The service takes this many requests, and this many tokens, in any second.
const (
	requestLimit = 200
	tokenLimit   = 2000
)

func countTokens(text string) int { return len(strings.Fields(text)) }

// service stands in for a paid API. It answers 429 over its limits, 422 to a text without
// a letter, and 503 during its outage, which is the second after its 500th request.
type service struct {
	mu     sync.Mutex
	recent []use
	outage time.Time
	// answered counts the requests by their status, and first and last are when they came.
	answered    map[int]int
	requests    int
	first, last time.Time
}

type use struct {
	at     time.Time
	tokens int
}

func newService() *service { return &service{answered: map[int]int{}} }

func (s *service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var text string
	if json.NewDecoder(r.Body).Decode(&text) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	status := s.admit(text)
	switch w.WriteHeader(status); status {
	case http.StatusOK:
		_ = json.NewEncoder(w).Encode(answer{Topic: topicOf(text)})
	case http.StatusUnprocessableEntity:
		_, _ = io.WriteString(w, "the text has no words")
	}
}

func (s *service) admit(text string) (status int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.answered[status]++ }()
	now := time.Now()
	if s.requests, s.last = s.requests+1, now; s.requests == 1 {
		s.first = now
	} else if s.requests == 500 {
		s.outage = now
	}
	for len(s.recent) > 0 && now.Sub(s.recent[0].at) >= time.Second {
		s.recent = s.recent[1:]
	}
	tokens := countTokens(text)
	for _, u := range s.recent {
		tokens += u.tokens
	}
	if len(s.recent) >= requestLimit || tokens > tokenLimit {
		return http.StatusTooManyRequests
	}
	switch s.recent = append(s.recent, use{now, countTokens(text)}); {
	case now.Sub(s.outage) < time.Second:
		return http.StatusServiceUnavailable
	case !strings.ContainsFunc(text, unicode.IsLetter):
		return http.StatusUnprocessableEntity
	default:
		return http.StatusOK
	}
}

func topicOf(text string) string {
	for _, topic := range []string{"refund", "delivery", "password"} {
		if strings.Contains(strings.ToLower(text), topic) {
			return topic
		}
	}
	return "other"
}
