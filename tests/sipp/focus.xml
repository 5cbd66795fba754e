<?xml version="1.0" encoding="UTF-8"?>
<!-- A controlling server invites [service], waits for the time that -d gives, and hangs up. -->
<scenario name="focus">
  <send retrans="500">
    <![CDATA[
      INVITE sip:[service]@poc.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:zoe@far.example>;tag=[pid]-[call_number]
      To: <sip:[service]@poc.example>
      CSeq: 1 INVITE
      Contact: <sip:session@[local_ip]:[local_port];transport=[transport];session=1-1>;isfocus;+g.poc.talkburst
      Accept-Contact: *;+g.poc.talkburst;require;explicit
      P-Asserted-Identity: <sip:zoe@far.example>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
      m=application [floor_port] udp TBCP
      a=fmtp:TBCP queuing=1;tb_priority=1
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="183" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="181" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true" rtd="true"/>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:zoe@far.example>;tag=[pid]-[call_number]
      To: <sip:[service]@poc.example>[peer_tag_param]
      CSeq: 1 ACK
      [routes]
      Content-Length: 0
    ]]>
  </send>
  <pause/>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:zoe@far.example>;tag=[pid]-[call_number]
      To: <sip:[service]@poc.example>[peer_tag_param]
      CSeq: 2 BYE
      [routes]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>
