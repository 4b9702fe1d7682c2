package rest

import (
	"crypto/rand"
	"crypto/sha256"
	"maps"
	"net/http"
	"slices"
	"strings"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

// stored returns the settings of one kind, by key.
func stored[T settings.Setting](s *server, kind string) (all []T) {
	values := s.Settings.All()
	maps.DeleteFunc(values, func(key, _ string) bool { return key != kind && !strings.HasPrefix(key, kind+"/") })
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if setting, err := settings.Decode(key, []byte(values[key])); err == nil { // else the store has logged it
			all = append(all, setting.(T))
		}
	}
	return all
}

func digest(token string) []byte {
	sum := sha256.Sum256([]byte(token))
	return sum[:]
}

func (s *server) tokens(*http.Request) (any, error) {
	var all []api.Token
	for _, t := range stored[settings.Token](s, settings.KindTokens) {
		all = append(all, api.Token{ID: t.ID, ReadOnly: t.ReadOnly})
	}
	return object{"tokens": list(all)}, nil
}

func (s *server) createToken(w http.ResponseWriter, r *http.Request) error {
	var t api.Token
	if err := decode(w, r, &t); err != nil {
		return err
	}
	if t.Secret != "" {
		return invalid("the controller makes the token itself")
	}
	t.Secret = rand.Text()
	setting, _, err := s.Settings.Put(r.Context(), settings.Token{ID: t.ID, SHA256: digest(t.Secret), ReadOnly: t.ReadOnly}, false)
	if err != nil {
		return err
	}
	w.Header().Set("Location", "/api/v1/"+setting.Key())
	return reply(w, r, http.StatusCreated, t)
}

// deleter returns a handler that deletes the setting of a kind that the path names.
func (s *server) deleter(kind string) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := s.Settings.Delete(r.Context(), kind+"/"+r.PathValue("id"))
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}
