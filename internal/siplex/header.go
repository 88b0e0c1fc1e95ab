package siplex

// A Header is the name of a header, however it is spelled.
type Header uint8

// The headers that have a reader. ParseHead skips all others.
const (
	otherHeader Header = iota
	contentEncoding
	contentLength
	contentType

	Authorization
	CallID
	Contact
	CSeq
	Diversion
	Event
	Expires
	From
	HistoryInfo
	Identity
	Join
	PAssertedIdentity
	PAssociatedURI
	Path
	PCalledPartyID
	PPreferredIdentity
	ProxyAuthorization
	Reason
	RecordRoute
	ReferredBy
	ReferSub
	ReferTo
	RemotePartyID
	Replaces
	ReplyTo
	Route
	Server
	ServiceRoute
	SessionExpires
	SubscriptionState
	To
	UserAgent
	Via
)

func lookUpHeader(name string) Header {
	switch string(new(lowered).of(name)) {
	case "content-encoding", "e", "content-transfer-encoding":
		return contentEncoding
	case "content-length", "l":
		return contentLength
	case "content-type", "c":
		return contentType
	case "authorization":
		return Authorization
	case "call-id", "i":
		return CallID
	case "contact", "m":
		return Contact
	case "cseq":
		return CSeq
	case "diversion":
		return Diversion
	case "event", "o":
		return Event
	case "expires":
		return Expires
	case "from", "f":
		return From
	case "history-info":
		return HistoryInfo
	case "identity", "y":
		return Identity
	case "join":
		return Join
	case "p-asserted-identity":
		return PAssertedIdentity
	case "p-associated-uri":
		return PAssociatedURI
	case "path":
		return Path
	case "p-called-party-id":
		return PCalledPartyID
	case "p-preferred-identity":
		return PPreferredIdentity
	case "proxy-authorization":
		return ProxyAuthorization
	case "reason":
		return Reason
	case "record-route":
		return RecordRoute
	case "referred-by", "b":
		return ReferredBy
	case "refer-sub":
		return ReferSub
	case "refer-to", "r":
		return ReferTo
	case "remote-party-id":
		return RemotePartyID
	case "replaces":
		return Replaces
	case "reply-to":
		return ReplyTo
	case "route":
		return Route
	case "server":
		return Server
	case "service-route":
		return ServiceRoute
	case "session-expires", "x":
		return SessionExpires
	case "subscription-state":
		return SubscriptionState
	case "to", "t":
		return To
	case "user-agent":
		return UserAgent
	case "via", "v":
		return Via
	}
	return otherHeader
}
