<?xml version="1.0" encoding="UTF-8"?>
<scenario name="callee">
  <recv request="INVITE">
    <action>
      <!-- A call fails unless the gateway has written its own address. -->
      <ereg regexp="^ *.sip:caller@198\.51\.100\.1:" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
      <ereg regexp="c=IN IP4 198\.51\.100\.1[^0-9]" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:callee@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [field0] RTP/AVP 0
    a=rtpmap:0 PCMU/8000
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
