package admin

// A Finding is a line of "ces doctor".
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Text   string `json:"text"`
	Remedy string `json:"remedy,omitempty"` // may have several lines
}

// A Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // the site works, but less well than it could
	Fault   Level = "fault"
)
